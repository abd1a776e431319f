//! The scripts, and the manual's own commands.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::CHECKOUT;
use crate::harness::{SMALL_AND_FAST, Sandbox, failed, succeeded};

/// A script that is given the binary under test.
fn script(name: &str, sandbox: &Sandbox) -> Command {
    let mut command = Command::new(Path::new(CHECKOUT).join("scripts").join(name));
    command.current_dir(&sandbox.folder).arg("--binary").arg(sandbox.node().get_program());
    command
}

#[test]
fn installed_under_another_name_it_runs_the_demo() {
    let (sandbox, prefix) = (Sandbox::for_test(), tempfile::tempdir().unwrap());
    let install = |name| script("install", &sandbox).args(["--name", name, "--prefix"]).arg(prefix.path()).output();
    let output = install("my shoal").unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("Node.js"));
    succeeded(output);
    fs::copy("/bin/true", prefix.path().join("bin/node")).unwrap();
    assert!(failed(install("node").unwrap()).contains("is another program"));

    let run = |arguments: &[&str]| {
        let mut command = Command::new(prefix.path().join("bin/my shoal"));
        command.current_dir(&sandbox.folder).envs(SMALL_AND_FAST).args(arguments).args(["--dir", "."]);
        succeeded(command.output().unwrap())
    };
    run(&["cluster", "up", "--workers", "1", "--port", &sandbox.port.to_string()]);
    let shown = run(&["demo", "--scale", "0.01"]);
    assert!(shown.contains("Using the cluster") && shown.contains("Q13") && shown.contains("my shoal"), "{shown}");
}

#[test]
fn the_example_configuration_is_valid() {
    let sandbox = Sandbox::for_test();
    let example = Path::new(CHECKOUT).join("deploy/cluster.example.toml");
    let mut check = sandbox.node();
    check.args(["check", "--local", "--name", "worker-1", "--config"]).arg(example);
    super::Report::of(&mut check).has("FAULT", "worker-1", "deploy/certificates/ca.pem").has_faults(1);
}

#[test]
fn the_manual_leads_to_a_cluster_on_three_hosts() {
    let sandbox = Sandbox::for_test();
    succeeded(script("release", &sandbox).args(["--output", "."]).output().unwrap());
    for section in include_str!("../../docs/deploy.md").split("\n### ").skip(1) {
        let commands = section.split("```").nth(1).unwrap().trim_start_matches("sh");
        fs::write(sandbox.folder.join(format!("{}.sh", section.lines().next().unwrap())), commands).unwrap();
    }
    let mut hosts = Command::new("unshare");
    hosts.args(["--user", "--map-root-user", "--net", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    hosts.args(["bash", "-c", include_str!("three_hosts.sh")]).current_dir(&sandbox.folder).envs(SMALL_AND_FAST);
    let shown = succeeded(hosts.output().unwrap());
    for line in ["holders: worker-1 worker-2", "sum: 500500", "FAULT   worker-2: no answer on UDP", "exit status: 1"] {
        assert!(shown.contains(line), "{line} is not in:\n{shown}");
    }
    assert_eq!(shown.matches("FAULT").count(), 1, "{shown}");
}
