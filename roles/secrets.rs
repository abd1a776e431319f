//! Takes secrets off the command line, which every user of the machine can read.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Starts this program anew in the same process, with each of these flags as its variable. Returns if none is given.
pub fn move_to_environment(flags: &[(&str, &str)]) {
    let (mut given, mut kept, mut moved) = (std::env::args_os(), Vec::new(), Vec::<(&str, OsString)>::new());
    let Some(own_name) = given.next() else { return };
    while let Some(argument) = given.next() {
        let mut parts = argument.as_bytes().splitn(2, |byte| *byte == b'=');
        let (flag, value) = (parts.next(), parts.next().map(|value| OsStr::from_bytes(value).to_owned()));
        match flags.iter().find(|(secret, _)| Some(secret.as_bytes()) == flag) {
            Some((_, variable)) => moved.extend(value.or_else(|| given.next()).map(|value| (*variable, value))),
            None => kept.push(argument),
        }
    }
    if !moved.is_empty() {
        let program = std::env::current_exe().map_or_else(|_| own_name.clone(), OsString::from);
        let error = Command::new(program).arg0(own_name).args(kept).envs(moved).exec();
        eprintln!("warning: a password may show in the list of processes: {error}");
    }
}
