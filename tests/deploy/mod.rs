//! From the binary to a cluster on several hosts: `scripts/install`, `scripts/release`, `node init` and `node check`.

mod check;
mod init;
mod installation;
mod peers;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use crate::harness::{SMALL_AND_FAST, Sandbox, succeeded};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// What `node init` has written for nodes that are all on loopback, put together as on a host.
struct Host {
    sandbox: Sandbox,
    nodes: Vec<Child>,
}

impl Host {
    fn new(workers: usize) -> Self {
        let sandbox = Sandbox::for_test();
        let mut init = sandbox.node();
        init.args(["init", "--dir", "written", "--data", ".", "--port", &sandbox.port.to_string()]);
        succeeded(init.args(vec!["127.0.0.1"; workers + 1]).output().unwrap());
        for path in ["cluster.toml", "hosts/127.0.0.1/certificates"].map(Path::new) {
            let folder = &sandbox.folder;
            fs::rename(folder.join("written").join(path), folder.join(path.file_name().unwrap())).unwrap();
        }
        Self { sandbox, nodes: Vec::new() }
    }

    fn path(&self, path: &str) -> PathBuf {
        self.sandbox.folder.join(path)
    }

    /// Adds lines to a node's section.
    fn set(&self, node: &str, lines: &str) {
        let (file, header) = (self.path("cluster.toml"), format!("[nodes.{node}]\n"));
        fs::write(&file, fs::read_to_string(&file).unwrap().replace(&header, &format!("{header}{lines}\n"))).unwrap();
    }

    fn append(&self, section: &str) {
        let file = self.path("cluster.toml");
        fs::write(&file, fs::read_to_string(&file).unwrap() + section).unwrap();
    }

    fn start(&mut self, name: &str) {
        let mut node = self.sandbox.node();
        node.args(["--role", if name == "coordinator" { name } else { "worker" }, "--name", name]).envs(SMALL_AND_FAST);
        self.nodes.push(node.stderr(File::create(self.path(&format!("{name}.log"))).unwrap()).spawn().unwrap());
    }

    fn log(&self, name: &str) -> String {
        fs::read_to_string(self.path(&format!("{name}.log"))).unwrap()
    }

    fn check(&self, arguments: &[&str]) -> Report {
        Report::of(self.sandbox.node().arg("check").args(arguments))
    }
}

impl Drop for Host {
    /// The sandbox then stops their databases.
    fn drop(&mut self) {
        for node in &mut self.nodes {
            _ = node.kill().and_then(|()| node.wait());
        }
    }
}

/// All that `node check` has printed.
struct Report(String);

impl Report {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.success(), !text.contains("FAULT"), "{text}");
        Self(text)
    }

    #[track_caller]
    fn has(&self, grade: &str, subject: &str, words: &str) -> &Self {
        let fits =
            |line: &str| line.starts_with(grade) && line.contains(&format!("{subject}: ")) && line.contains(words);
        assert!(self.0.lines().any(fits), "no {grade} about {subject} with \"{words}\" in:\n{}", self.0);
        self
    }

    #[track_caller]
    fn has_faults(&self, count: usize) -> &Self {
        assert_eq!(self.0.matches("FAULT").count(), count, "{}", self.0);
        self
    }
}
