//! Creates a server's data. It is built aside and renamed, so it exists whole or not at all.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::Command;

use shoal::net::certificates::write_whole;
use shoal::{Error, Result};

use super::programs::Programs;
use super::{DATABASE, SUPERUSER};

const DRAFT: &str = "data.new";
const PASSWORD_FOR_INITDB: &str = "password.new";

pub fn create(folder: &Path, programs: &Programs, durable: bool) -> Result<()> {
    let password = hex::encode(rand::random::<[u8; 24]>());
    write_whole(&folder.join("password"), &format!("{password}\n"), 0o600)?;
    let lent_password = folder.join(PASSWORD_FOR_INITDB);
    write_whole(&lent_password, &format!("{password}\n"), 0o600)?;
    programs.hand_over(&lent_password)?;
    let initialized = initdb(folder, programs, durable, "C.UTF-8").or_else(|_| initdb(folder, programs, durable, "C"));
    fs::remove_file(lent_password)?;
    initialized?;

    let (script, mut script_writer) = std::io::pipe()?;
    writeln!(script_writer, "CREATE DATABASE {DATABASE}")?;
    drop(script_writer);
    run(programs
        .command("postgres")
        .args(["--single", "--exit_on_error=on", &format!("--fsync={durable}"), "-D"])
        .arg(programs.path(DRAFT))
        .arg("postgres")
        .stdin(script))?;

    fs::rename(folder.join(DRAFT), folder.join("data"))?;
    Ok(File::open(folder)?.sync_all()?)
}

fn initdb(folder: &Path, programs: &Programs, durable: bool, character_classes: &str) -> Result<()> {
    let draft = folder.join(DRAFT);
    if draft.exists() {
        fs::remove_dir_all(&draft)?;
    }
    DirBuilder::new().mode(0o700).create(&draft)?;
    programs.hand_over(&draft)?;
    run(programs
        .command("initdb")
        .args(["--username", SUPERUSER, "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"])
        .args(["--lc-ctype", character_classes])
        .args((!durable).then_some("--no-sync"))
        .arg("--pwfile")
        .arg(programs.path(PASSWORD_FOR_INITDB))
        .arg(programs.path(DRAFT)))
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| Error::from(error).context(format!("cannot run {program}")))?;
    if output.status.success() {
        return Ok(());
    }
    Err(Error::config(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim())))
}
