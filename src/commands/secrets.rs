//! Tokens and passwords, which come from a prompt or standard input and never from arguments.

use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, ensure};
use helixfs_server::parse;
use helixfs_wire::{Password, Token};

const INPUT_BYTES: u64 = 16 << 10;

fn piped_text() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().lock().take(INPUT_BYTES).read_to_end(&mut bytes)?;
    parse::text(&bytes).context("cannot read standard input")
}

pub fn token() -> Result<Token> {
    let text = if io::stdin().is_terminal() { rpassword::prompt_password("Token: ")? } else { piped_text()? };
    Ok(text.parse()?)
}

/// Asks for passwords on a terminal, or else takes one from each line of standard input.
pub struct Passwords(Option<std::vec::IntoIter<String>>);

impl Passwords {
    pub fn open() -> Result<Self> {
        let lines = |text: String| text.lines().map(str::to_owned).collect::<Vec<_>>().into_iter();
        Ok(Self((!io::stdin().is_terminal()).then(piped_text).transpose()?.map(lines)))
    }

    /// `what` is lower-case, such as "current password".
    pub fn existing(&mut self, what: &str) -> Result<Password> {
        let text = match &mut self.0 {
            Some(lines) => {
                lines.next().with_context(|| format!("standard input has no line with the {what}"))?
            }
            None => rpassword::prompt_password(format!("Enter the {what}: "))?,
        };
        Ok(text.try_into()?)
    }

    /// On a terminal it is typed twice.
    pub fn chosen(&mut self) -> Result<Password> {
        let password = self.existing("new password")?;
        let is_confirmed = self.0.is_some() || self.existing("new password again")? == password;
        ensure!(is_confirmed, "the two passwords differ; try again");
        Ok(password)
    }
}
