//! The settings and the commands, against what the binary prints.

use std::process::Command;

use ntkd_tests::{build, ntkd, printed};

use crate::{assert_lists, page::Page, tree};

const SETTINGS: &str = "docs/reference/settings.md";

fn output(arguments: &[&str]) -> String {
    build();
    printed(Command::new(ntkd()).env_clear().args(arguments).output().unwrap())
}

#[test]
fn every_setting_is_listed_with_its_default() {
    let mut listed = Vec::new();
    for row in Page::read(SETTINGS).rows("key") {
        listed.extend(row[0].terms.iter().map(|key| format!("{key} = {}", row[1].text)));
    }
    // Only `interfaces` has no default.
    let defaults = output(&["check", "--config", "/dev/null", "mesh0"]).replace(r#"["mesh0"]"#, "");
    // Its comments warn of this host's own networks and the like.
    let defaults = defaults.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    assert_lists("settings", listed, defaults.map(String::from));
}

/// `ntkd check` prints only those that are set. ntkd's own tests see that the example has them all.
#[test]
fn every_key_of_an_interface_table_is_listed() {
    let example = tree::read("pkg/ntkd.toml");
    let (_, table) = example.split_once("\n#[[interface]]\n").unwrap();
    let keys = table.lines().filter_map(|line| Some(line.strip_prefix('#')?.split_once(" = ")?.0));
    let keys = keys.filter(|key| !key.starts_with(' ')).map(String::from);
    assert_lists("keys of [[interface]]", Page::read(SETTINGS).terms("in a table"), keys);
}

#[test]
fn every_command_is_listed() {
    let help = output(&["--help"]);
    let list = help.split("\n\n").find_map(|part| part.strip_prefix("Commands:\n")).unwrap();
    let names = list.lines().filter_map(|line| line.split_whitespace().next()).filter(|&name| name != "help");
    assert_lists("commands", Page::read("docs/reference/commands.md").terms("command"), names.map(String::from));
}
