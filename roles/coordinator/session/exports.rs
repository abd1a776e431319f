//! Catches a function that has copied a shell to a file. No guard can stop that, but PostgreSQL counts the read.

use shoal::sql::lexer::{Token, TokenKind};
use shoal::sql::statement::Statement;
use shoal::{Error, Result};

use super::Session;

impl Session {
    pub(super) async fn may_export(&mut self, statement: &Statement<'_>, tokens: &[Token<'_>]) -> Result<bool> {
        let starts_with = |word: &str| tokens.first().is_some_and(|first| first.is(word));
        let runs_code = matches!(statement, Statement::Query(_) | Statement::Write(_));
        if !(runs_code || starts_with("call") || starts_with("do")) || self.catalog.status == b'E' {
            return Ok(false);
        }
        let definitions = self.definitions().await?;
        let exporters = &definitions.exporters;
        let in_body = |token: &Token| {
            let body = token.text.to_lowercase();
            body.contains("copy") || exporters.iter().any(|name| body.contains(&name.to_lowercase()))
        };
        Ok(!definitions.names.is_empty()
            && match starts_with("do") {
                true => tokens.iter().filter(|token| token.kind == TokenKind::String).any(in_body),
                false => {
                    !exporters.is_empty() && tokens.iter().filter_map(Token::name).any(|it| exporters.contains(&*it))
                }
            })
    }

    pub(super) async fn shell_scans(&mut self) -> Result<Option<String>> {
        self.catalog.run("SELECT shoal.shell_scans()", &[]).await
    }

    pub(super) async fn check_exports(&mut self, scans_before: Option<String>) -> Result<()> {
        if self.shell_scans().await? == scans_before {
            return Ok(());
        }
        Err(Error::unsupported("a COPY of a distributed table inside a function has written none of its rows")
            .with_hint("Send the COPY itself."))
    }
}
