//! The blocks of docs/guide, and the check that no `sh` block there goes untried.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
};

/// The `sh` block under a heading.
#[derive(Clone, Copy)]
pub struct Commands {
    page: &'static str,
    heading: &'static str,
}

/// `RUN_HERE` does not use the constants, so one that no test uses is dead code, which fails clippy.
macro_rules! run_here {
    ($($name:ident: $page:literal, $heading:literal;)*) => {
        $(pub const $name: Commands = Commands { page: $page, heading: $heading };)*
        const RUN_HERE: &[(&str, &str)] = &[$(($page, $heading)),*];
    };
}

run_here! {
    BABELD_BORDER: "border", "babeld";
    MAKE_KEY: "closing", "1. Make a key";
    USE_KEY: "closing", "2. Use the key, but do not require it";
    REQUIRE_KEY: "closing", "3. Require the key";
    ADD_KEY: "closing", "Add the new key";
    REMOVE_KEY: "closing", "Remove the old key";
    START_GATE: "first-mesh", "Start the router with the Internet";
    START_ROOF: "first-mesh", "Start the router with the LAN";
    CHECK_RESULT: "first-mesh", "Check the result";
    KEEP_RUNNING: "first-mesh", "Keep it running";
    OPEN_FIREWALL: "first-mesh", "Open your firewall";
    ORDER_ROUTES: "from-babeld", "3. Set the order of the routes";
    FIND_UNANNOUNCED: "from-babeld", "4. Announce";
    MOVE_DEFAULT: "from-babeld", "5. Move the default route";
    STOP_BABELD: "from-babeld", "6. Stop babeld";
    REMOVE_RULES: "from-babeld", "7. Remove the rules";
    RESTART_BABELD: "from-babeld", "1. Start babeld again";
    HAND_BACK: "from-babeld", "2. Hand the traffic back";
    SHARE_UPLINK: "gateway", "Share your uplink";
    LIST_GATEWAYS: "gateway", "See which gateway you use";
    SERVE_LAN: "lan", "Bring clients online";
    ADDRESS_LAN: "lan", "Use addresses of your own";
    DRAIN: "maintenance", "Take a router out of service";
    END_DRAIN: "maintenance", "Put it back";
    CHANGE_SETTING: "maintenance", "Change a setting";
    RESTART: "maintenance", "Restart the daemon";
    BACK_UP: "maintenance", "Back a router up";
    REPLACE: "maintenance", "Replace a router";
    CLEAR_STATE: "maintenance", "Make a disk image for many routers";
    CLAIM_NAME: "names", "Name a router";
    WEAK_POINTS: "planning", "Find the weak points";
    LIVE_WEAK_POINTS: "planning", "In a running mesh";
    REHEARSE: "planning", "Rehearse an outage";
    FIND_FAULTS: "troubleshooting", "Start here";
    FIND_NEIGHBOUR: "troubleshooting", "A neighbour is missing";
    FIND_PATH: "troubleshooting", "Packets do not arrive";
    FIND_LAN: "troubleshooting", "A LAN cannot be reached";
    FIND_NAME: "troubleshooting", "A name does not resolve";
    SEE_MESH: "watching", "See what is wrong anywhere";
    TRACE: "watching", "Follow a path";
    ASK: "watching", "Ask another router";
    EXPORT: "watching", "Export a map";
}

/// Each with its page, its heading and the reason.
const CANNOT_RUN: &[(&str, &str, &str)] = &[
    ("install", "Debian", "It installs on the machine. pkg/test-deb and tests/machines try the package."),
    ("install", "Other Linux systems", "It installs on the machine."),
    ("links", "802.11s", "It needs a radio. tests/machines runs the line that joins."),
    ("links", "Ad-hoc", "It needs a radio. tests/machines runs the line that joins."),
    ("maintenance", "Upgrade", "It installs on the machine. tests/machines upgrades a package."),
    ("openwrt", "Install", "It needs a cross build and a router. pkg/openwrt/test runs the installer."),
    ("openwrt", "As a package", "It needs OpenWrt's build tree."),
];

struct Block {
    heading: String,
    language: String,
    text: String,
}

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn blocks(page: &str) -> Vec<Block> {
    let page = fs::read_to_string(in_checkout(&format!("docs/guide/{page}.md"))).unwrap();
    let (mut lines, mut heading, mut blocks) = (page.lines(), "", Vec::new());
    while let Some(line) = lines.next() {
        if let Some(language) = line.strip_prefix("```") {
            let text = lines.by_ref().take_while(|line| *line != "```").flat_map(|line| [line, "\n"]).collect();
            blocks.push(Block { heading: heading.into(), language: language.into(), text });
        } else if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        }
    }
    blocks
}

#[track_caller]
fn find(page: &str, heading: &str, language: &str) -> String {
    match blocks(page).into_iter().find(|block| block.heading == heading && block.language == language) {
        Some(block) => block.text,
        None => panic!("{page}.md has no `{language}` block under {heading:?}"),
    }
}

/// The first block in this language under a heading: the content of a file.
#[track_caller]
pub fn block(page: &str, heading: &str, language: &str) -> String {
    assert_ne!(language, "sh", "list it in `run_here!`, and use the constant");
    find(page, heading, language)
}

impl Commands {
    #[track_caller]
    pub fn text(self) -> String {
        find(self.page, self.heading, "sh")
    }
}

impl fmt::Display for Commands {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.md, {:?}", self.page, self.heading)
    }
}

#[test]
fn each_block_of_commands_is_run_or_cannot_be() {
    let mut unlisted = Vec::new();
    for file in fs::read_dir(in_checkout("docs/guide")).unwrap() {
        let page = file.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        let commands = blocks(&page).into_iter().filter(|block| block.language == "sh");
        unlisted.extend(commands.map(|block| (page.clone(), block.heading)));
    }
    let script = fs::read_to_string(in_checkout("pkg/openwrt/test")).unwrap();
    let followed = script.lines().filter_map(|line| line.strip_prefix("expect follow "));
    let on_openwrt = followed.map(|heading| ("openwrt", heading.trim_matches('"')));
    let excused = CANNOT_RUN.iter().map(|&(page, heading, _reason)| (page, heading));
    // One entry stands for one block, so a second block under the same heading is left over.
    for (page, heading) in RUN_HERE.iter().copied().chain(on_openwrt).chain(excused) {
        let at = unlisted.iter().position(|it| it.0 == page && it.1 == heading);
        unlisted.remove(at.unwrap_or_else(|| panic!("{page}.md has no `sh` block under {heading:?}")));
    }
    assert!(unlisted.is_empty(), "run these blocks in a test, or list them in CANNOT_RUN: {unlisted:?}");
}
