//! The examples in `--help`, and the man pages and completions, all from the one definition of the command line.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use helixfs_wire::Escaped;

use super::commands::Cli;

const HEADING: &str = "Examples:";

/// Each example is a comment and a command.
fn examples() -> Vec<[&'static str; 2]> {
    let lines = Vec::from_iter(include_str!("examples.txt").lines().filter(|line| !line.is_empty()));
    lines.as_chunks().0.to_vec()
}

/// The command line, with each command's examples in its help.
pub fn command() -> Command {
    Cli::command().mut_subcommands(|command| with_examples(command, "helixfs"))
}

/// A command's examples include those of its subcommands.
fn with_examples(command: Command, above: &str) -> Command {
    let own = format!("{above} {}", command.get_name());
    let is_own =
        |line: &str| line.strip_prefix(&own).is_some_and(|rest| rest.is_empty() || rest.starts_with(' '));
    let examples = examples().into_iter().filter(|[_, line]| is_own(line));
    let text = String::from_iter(examples.map(|[comment, line]| format!("\n  {comment}\n  {line}")));
    command
        .after_help(format!("{HEADING}{text}"))
        .mut_args(with_usual_help)
        .mut_subcommands(|command| with_examples(command, &own))
}

/// Gives help to the arguments that many commands have.
fn with_usual_help(argument: Arg) -> Arg {
    let help = match argument.get_id().as_str() {
        _ if argument.get_help().is_some() => return argument,
        "json" => "Print JSON",
        "place" | "places" => "NAME:/path, where NAME is an entry of the keyring, such as main",
        "volume" => "The keyring entry of the volume",
        "user" => "The name that the user logs in with",
        "transaction" => "Its id, as `txn list` shows it",
        _ => return argument,
    };
    argument.help(help)
}

pub fn print_completions(shell: Shell) -> Result<()> {
    // The generator would offer hidden commands too, and it panics if it cannot write.
    let top = Command::new("helixfs").version(env!("CARGO_PKG_VERSION"));
    let mut top = top.subcommands(shown_in(&command()).cloned());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut top, "helixfs", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

fn shown_in(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|command| !command.is_hide_set())
}

pub fn write_man_pages(folder: &Path) -> Result<()> {
    let mut top = command().disable_help_subcommand(true);
    top.build();
    let written = std::fs::create_dir_all(folder).and_then(|()| write_pages_of(&top, folder));
    written.with_context(|| format!("cannot write to {}", Escaped::path(folder)))
}

fn write_pages_of(command: &Command, folder: &Path) -> std::io::Result<()> {
    let man =
        Man::new(command.clone().after_help(None)).source(concat!("helixfs ", env!("CARGO_PKG_VERSION")));
    let (mut page, mut last) = (Vec::new(), Roff::new());
    man.render(&mut page)?;
    // Left to the generator, the examples would run together as one paragraph.
    let after = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    match after.strip_prefix(HEADING) {
        Some(examples) => last
            .control("SH", ["EXAMPLES"])
            .control("nf", [])
            .text([roman(examples.replace("\n  ", "\n").trim())]),
        None => last.control("SH", ["NOTES"]).text([roman(after)]),
    };
    page.extend(last.to_roff().bytes());
    std::fs::write(folder.join(man.get_filename()), page)?;
    shown_in(command).try_for_each(|command| write_pages_of(command, folder))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_has_an_example_and_each_argument_has_help() {
        let top = command();
        let mut left = Vec::from_iter(shown_in(&top));
        while let Some(command) = left.pop() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.contains("\n  helixfs "), "`{}` has no example", command.get_name());
            let bare = command.get_arguments().find(|argument| argument.get_help().is_none());
            assert_eq!(bare.map(Arg::get_id), None, "in `{}`", command.get_name());
            left.extend(command.get_subcommands());
        }
    }

    #[test]
    fn each_example_is_a_valid_command() {
        for [comment, line] in examples() {
            assert!(comment.starts_with("# "), "{comment}");
            let script = format!("printf '%s\\n' {}", line.split(['<', '>']).next().unwrap());
            let mut shell = std::process::Command::new("sh");
            let words = shell
                .args(["-c", &script])
                .env("TRANSACTION", format!("{0}-{0}", "0".repeat(32)))
                .output()
                .unwrap();
            if let Err(error) =
                command().try_get_matches_from(String::from_utf8(words.stdout).unwrap().lines())
            {
                panic!("{line}: {error}");
            }
        }
    }
}
