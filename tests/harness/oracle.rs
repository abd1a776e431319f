//! One plain PostgreSQL, whose answers are right by definition.

use std::sync::LazyLock;

use super::{Client, Sandbox};

pub struct Oracle {
    url: String,
    _sandbox: Sandbox,
}

impl Oracle {
    pub fn start() -> Self {
        let sandbox = Sandbox::for_test();
        Self { url: sandbox.plain_postgres(64, false).unwrap(), _sandbox: sandbox }
    }

    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Oracle> = LazyLock::new(Oracle::start);
        &SHARED
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        Client::connect(&self.url)
    }
}
