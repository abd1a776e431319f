//! `node init`.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use shoal::net::certificates::Identity;

use crate::harness::{Sandbox, failed, succeeded};

fn files(folder: &Path) -> BTreeMap<PathBuf, String> {
    let inside = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read_to_string(path).unwrap())].into(),
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| inside(entry.unwrap().path())).collect()
}

#[test]
fn each_host_gets_only_its_own_keys_and_nothing_is_overwritten() {
    let sandbox = Sandbox::for_test();
    let folder = sandbox.folder.join("shoal-cluster");
    let init = |arguments: &[&str]| sandbox.node().arg("init").args(arguments).output().unwrap();
    let told = succeeded(init(&["one.example", "2001:db8::2", "one.example"]));
    assert!(told.contains("hosts/one.example/certificates  to one.example, for coordinator, worker-2"), "{told}");

    let before = files(&folder);
    let is_private = |path: &&PathBuf| path.metadata().unwrap().permissions().mode() & 0o777 == 0o600;
    let secrets = before.keys().filter(|path| path.extension().unwrap() != "pem").collect::<Vec<_>>();
    assert!(secrets.iter().all(is_private));
    assert_eq!(
        secrets.iter().map(|path| path.strip_prefix(&folder).unwrap().to_str().unwrap()).collect::<Vec<_>>(),
        [
            "authority/ca.key",
            "cluster.toml",
            "hosts/2001:db8::2/certificates/worker-1.key",
            "hosts/one.example/certificates/coordinator.key",
            "hosts/one.example/certificates/worker-2.key"
        ]
    );

    assert!(failed(init(&["three.example", "four.example"])).contains("nothing is overwritten"));
    assert_eq!(files(&folder), before);

    succeeded(init(&["--add", "three.example"]));
    let after = files(&folder);
    assert!(before.iter().all(|(path, text)| after[path].starts_with(text)));
    let file: toml::Table = after[&folder.join("cluster.toml")].parse().unwrap();
    let address = |node: &str| file["nodes"][node]["address"].as_str().unwrap();
    assert_eq!([address("worker-1"), address("worker-3")], ["[2001:db8::2]:5436", "three.example:5440"]);
    let load = |host: &str, node| Identity::load(&folder.join("hosts").join(host).join("certificates"), node).unwrap();
    assert_eq!(load("three.example", "worker-3").authority, load("one.example", "coordinator").authority);
}

#[test]
fn bad_arguments_leave_nothing_behind() {
    let sandbox = Sandbox::for_test();
    let mistakes: [(&[&str], &str); 6] = [
        (&["alone"], "at least one for a worker"),
        (&["one", "../two"], "../two"),
        (&["one", "two:5436"], "without a port"),
        (&["0.0.0.0", "two"], "could not find it"),
        (&["one", "two", "--port", "65534"], "--port"),
        (&["--add", "one"], "cluster.toml"),
    ];
    for (arguments, named) in mistakes {
        let complaint = failed(sandbox.node().arg("init").args(arguments).output().unwrap());
        assert!(complaint.contains(named), "{complaint}");
    }
    assert_eq!(fs::read_dir(&sandbox.folder).unwrap().count(), 0);
}
