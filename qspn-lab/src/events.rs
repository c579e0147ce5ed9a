//! What happens to a simulated network and when, read from lines such as `120.5 cut 3 4`.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use qspn_core::units::parse_duration;
use qspn_hier::{MAX_LEVELS, Prefix};
use qspn_names::Name;

use crate::{
    rows::{self, Row},
    text::{self, Text, canonical, quoted},
    topology::Topology,
};

const MAX_EVENTS: usize = 100_000;
pub(crate) const MAX_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// How many rows of title and header may come before the events.
const MAX_PREAMBLE: usize = 5;

const FORMS: [(&str, &str); 19] = [
    ("cut", "NODE NODE"),
    ("restore", "NODE NODE"),
    ("kill", "NODE"),
    ("start", "NODE"),
    ("forget", "NODE"),
    ("clone", "FROM TO"),
    ("migrate", "NODE [LEVEL]"),
    ("roam", "NODE NEAR"),
    ("announce", "NODE PREFIX"),
    ("withdraw", "NODE PREFIX"),
    ("uplink", "NODE up|down"),
    ("filter", "NODE on|off"),
    ("backup", "NODE on|off"),
    ("drain", "NODE on|off"),
    ("forward", "NODE on|off"),
    ("lan", "NODE PREFIX"),
    ("claim", "NODE NAME"),
    ("release", "NODE NAME"),
    ("lookup", "NODE NAME"),
];

/// A fault or a repair, and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// Since the start of the run.
    pub at: Duration,
    /// What happens.
    pub action: Action,
}

/// What can be done to a simulated network.
///
/// Nodes are indices into [`Topology::names`]. The ends of a link come in the order that they were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The link drops every frame from now on, and neither end is told.
    Cut(usize, usize),
    /// The link carries again.
    Restore(usize, usize),
    /// The node loses power. Only its stored state survives.
    Kill(usize),
    /// The node starts, unless it is running.
    Start(usize),
    /// Wipes the node's stored state.
    Forget(usize),
    /// Copies the first node's stored state over the second's.
    Clone(usize, usize),
    /// Moves the node's g-node of that level.
    Migrate(usize, u8),
    /// The node announces the prefix from now on, also after a restart.
    Announce(usize, Prefix),
    /// It no longer does.
    Withdraw(usize, Prefix),
    /// The node's shared uplink starts or ceases to work, and its checks have noticed.
    Uplink(usize, bool),
    /// The node starts or ceases to refuse all announced prefixes but default routes.
    Filter(usize, bool),
    /// The first node, running or not, is carried to where the second stands. It silently loses all its links, and gets
    /// one to the second; on the radio medium, also to all that the second has a working link to.
    Roam(usize, usize),
    /// The node claims the name for itself from now on, also after a restart.
    Claim(usize, Name),
    /// It no longer does.
    Release(usize, Name),
    /// The node looks the name up.
    Lookup(usize, Name),
    /// The node's firewall starts or ceases to forward, also after a restart.
    Forward(usize, bool),
    /// The node gets a LAN of its own with this network, and announces it, until [`Action::Withdraw`].
    Lan(usize, Prefix),
    /// The node's uplink becomes a last resort, or ceases to be.
    Backup(usize, bool),
    /// The node is drained, or no longer.
    Drain(usize, bool),
}

impl Event {
    /// The event as a line of an events file, with no line end.
    pub fn line(&self, topology: &Topology) -> String {
        let name = |node: usize| rows::field(&topology.names[node]);
        let on_or_off = |is_on| if is_on { "on" } else { "off" };
        let action = match self.action {
            Action::Cut(a, b) => format!("cut {} {}", name(a), name(b)),
            Action::Restore(a, b) => format!("restore {} {}", name(a), name(b)),
            Action::Kill(node) => format!("kill {}", name(node)),
            Action::Start(node) => format!("start {}", name(node)),
            Action::Forget(node) => format!("forget {}", name(node)),
            Action::Clone(from, to) => format!("clone {} {}", name(from), name(to)),
            Action::Migrate(node, 0) => format!("migrate {}", name(node)),
            Action::Migrate(node, level) => format!("migrate {} {level}", name(node)),
            Action::Roam(node, near) => format!("roam {} {}", name(node), name(near)),
            Action::Announce(node, prefix) => format!("announce {} {prefix}", name(node)),
            Action::Withdraw(node, prefix) => format!("withdraw {} {prefix}", name(node)),
            Action::Uplink(node, works) => format!("uplink {} {}", name(node), if works { "up" } else { "down" }),
            Action::Filter(node, filters) => format!("filter {} {}", name(node), on_or_off(filters)),
            Action::Forward(node, is_on) => format!("forward {} {}", name(node), on_or_off(is_on)),
            Action::Backup(node, is_on) => format!("backup {} {}", name(node), on_or_off(is_on)),
            Action::Drain(node, is_on) => format!("drain {} {}", name(node), on_or_off(is_on)),
            Action::Lan(node, prefix) => format!("lan {} {prefix}", name(node)),
            Action::Claim(node, claimed) => format!("claim {} {claimed}", name(node)),
            Action::Release(node, released) => format!("release {} {released}", name(node)),
            Action::Lookup(node, sought) => format!("lookup {} {sought}", name(node)),
        };
        let nanos = format!("{:09}", self.at.subsec_nanos());
        format!("{}.{:0<2} {action}", self.at.as_secs(), nanos.trim_end_matches('0'))
    }
}

/// Reads the events file at `path`, as [`parse`] does.
pub fn load(path: &Path, topology: &Topology) -> Result<Vec<Event>> {
    parse(&path.display().to_string(), &text::read(path)?, topology)
}

/// The events in order of time, and those of one instant in the file's order. `name` is for messages.
pub fn parse(name: &str, bytes: &[u8], topology: &Topology) -> Result<Vec<Event>> {
    let text = Text::decode(name, bytes)?;
    let rows = rows::split(&text, 2 * MAX_EVENTS)?;
    let known_names = KnownNames {
        nodes: topology.names.iter().map(|name| canonical(name)).zip(0..).collect(),
        links: topology.links.iter().map(|link| (link.a, link.b)).collect(),
    };
    let preamble = &rows[..rows.iter().take(MAX_PREAMBLE).take_while(|row| known_names.is_title(row)).count()];
    let header = preamble.iter().find_map(|row| Some((row, EventColumns::named_in(row)?)));
    // Titles with nothing below them are more likely the wrong file than an empty schedule.
    let titles = if header.is_none() && preamble.len() == rows.len() { 0 } else { preamble.len() };
    let (header, columns) = header.unzip();
    let columns =
        columns.unwrap_or(EventColumns { time: 0, unit: "s", action: 1, operands: Vec::new(), node_and_name: None });
    let mut events = Vec::new();
    for row in rows[titles..].iter().filter(|row| header.is_none_or(|header| header.fields != row.fields)) {
        if events.len() == MAX_EVENTS {
            return Err(text.error(row.line, format!("the file has more than the limit of {MAX_EVENTS} events")));
        }
        let at = time(row.get(columns.time), columns.unit);
        let event = at.and_then(|at| {
            Ok(Event { at, action: known_names.action(row.get(columns.action), &columns.operands(row))? })
        });
        events.push((event.map_err(|cause| text.error(row.line, cause))?, row.line));
    }
    events.sort_by_key(|(event, _)| event.at);
    // Which links a carried node has depends on the medium, so from then on any may be named.
    let mut carried = HashSet::new();
    for &(event, line) in &events {
        match event.action {
            Action::Roam(node, _) => _ = carried.insert(node),
            Action::Cut(a, b) | Action::Restore(a, b)
                if a == b || !(known_names.are_linked(a, b) || carried.contains(&a) || carried.contains(&b)) =>
            {
                let [a, b] = [a, b].map(|node| quoted(&topology.names[node]));
                return Err(text.error(line, format!("the topology has no link between {a} and {b}")));
            }
            _ => {}
        }
    }
    Ok(events.into_iter().map(|(event, _)| event).collect())
}

/// Where a row holds what.
struct EventColumns<'a> {
    time: usize,
    /// Of bare numbers, which a heading such as `time_ms` may set.
    unit: &'a str,
    action: usize,
    /// If empty, all the columns after the action.
    operands: Vec<usize>,
    /// Those of a node and a name. They count only for the actions that take a name: for others that column is a remark.
    node_and_name: Option<[usize; 2]>,
}

impl<'a> EventColumns<'a> {
    fn named_in(header: &'a Row) -> Option<Self> {
        let words = |heading: &'a str| heading.split(|c: char| !c.is_alphabetic());
        let named = |names: &[&str]| -> Vec<usize> {
            let is_named = |heading| words(heading).take(1).any(|word| names.contains(&word.to_lowercase().as_str()));
            header.fields.iter().enumerate().filter(|&(_, heading)| is_named(heading)).map(|(at, _)| at).collect()
        };
        let time = *named(&["t", "time", "at", "when", "seconds"]).first()?;
        let action = named(&["action", "event", "what"]).first().copied().or((time == 0).then_some(1))?;
        let unit = words(header.get(time)).find(|word| parse_duration(&format!("1{word}")).is_ok()).unwrap_or("s");
        let (first, second) =
            (named(&["node", "a", "source", "from"]), named(&["peer", "b", "target", "to", "other", "near"]));
        let node_and_name = first.first().zip(named(&["name"]).first()).map(|(&node, &name)| [node, name]);
        let operands = match first.len() + second.len() {
            2 => [first, second, named(&["level", "prefix", "state"])].concat(),
            _ => Vec::new(),
        };
        Some(Self { time, unit, action, operands, node_and_name })
    }

    fn operands<'r>(&self, row: &'r Row) -> Vec<&'r str> {
        let is_action = |verb: &str| row.get(self.action).eq_ignore_ascii_case(verb);
        let takes_name = FORMS.iter().any(|&(verb, form)| form == "NODE NAME" && is_action(verb));
        let columns = match &self.node_and_name {
            Some(columns) if takes_name => &columns[..],
            _ => &self.operands[..],
        };
        let mut fields: Vec<&str> = match columns {
            [] => row.fields.iter().skip(self.action + 1).collect(),
            columns => columns.iter().map(|&column| row.get(column)).collect(),
        };
        fields.retain(|field| !field.is_empty());
        fields
    }
}

fn time(field: &str, unit: &str) -> Result<Duration> {
    ensure!(
        field.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)) && !field.contains(':'),
        "{} is not a time: start the line with seconds, as in 120.5 cut 3 4, or with # for a comment",
        quoted(field)
    );
    let unit = if field.ends_with(char::is_alphabetic) { "" } else { unit };
    let at = parse_duration(&format!("{field}{unit}"))?;
    ensure!(at <= MAX_TIME, "{} is later than the limit of {} seconds", quoted(field), MAX_TIME.as_secs());
    Ok(at)
}

fn host_name(field: &str) -> Result<Name> {
    field.parse().map_err(|rule| anyhow!("{} cannot be a name: {rule}", quoted(field)))
}

/// Whether a field is the first of two words.
fn either(field: &str, yes: &str, no: &str) -> Result<bool> {
    let is_yes = field.eq_ignore_ascii_case(yes);
    ensure!(is_yes || field.eq_ignore_ascii_case(no), "{} is neither {yes} nor {no}", quoted(field));
    Ok(is_yes)
}

/// What events may name.
struct KnownNames {
    nodes: HashMap<String, usize>,
    links: HashSet<(usize, usize)>,
}

impl KnownNames {
    /// An event with a mistake in its time must not pass for a title.
    fn is_title(&self, row: &Row) -> bool {
        let acts = |at| FORMS.iter().any(|(verb, _)| row.get(at).eq_ignore_ascii_case(verb));
        let timed = row.get(0).starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
        let mut columns = 0..row.fields.len();
        let about_a_node = |at: usize| [at + 1, at.saturating_sub(1)].iter().any(|&at| self.node(row.get(at)).is_ok());
        !timed && !columns.any(|at| acts(at) && about_a_node(at))
    }

    fn action(&self, written: &str, operands: &[&str]) -> Result<Action> {
        let verb = written.to_lowercase();
        Ok(match (verb.as_str(), operands) {
            ("cut", [a, b]) => Action::Cut(self.node(a)?, self.node(b)?),
            ("restore", [a, b]) => Action::Restore(self.node(a)?, self.node(b)?),
            ("kill", [node]) => Action::Kill(self.node(node)?),
            ("start", [node]) => Action::Start(self.node(node)?),
            ("forget", [node]) => Action::Forget(self.node(node)?),
            ("clone", [from, to]) => {
                let nodes = (self.node(from)?, self.node(to)?);
                ensure!(nodes.0 != nodes.1, "{} cannot be cloned onto itself", quoted(from));
                Action::Clone(nodes.0, nodes.1)
            }
            ("roam", [node, near]) => {
                let nodes = (self.node(node)?, self.node(near)?);
                ensure!(nodes.0 != nodes.1, "{} cannot be carried to itself: name another node", quoted(node));
                Action::Roam(nodes.0, nodes.1)
            }
            ("migrate", [node]) => Action::Migrate(self.node(node)?, 0),
            ("migrate", [node, level]) => match level.parse() {
                Ok(level) if usize::from(level) < MAX_LEVELS => Action::Migrate(self.node(node)?, level),
                _ => bail!("{} is not a level: write a number from 0 to {}", quoted(level), MAX_LEVELS - 1),
            },
            ("announce", [node, prefix]) => Action::Announce(self.node(node)?, prefix.parse()?),
            ("withdraw", [node, prefix]) => Action::Withdraw(self.node(node)?, prefix.parse()?),
            ("uplink", [node, state]) => Action::Uplink(self.node(node)?, either(state, "up", "down")?),
            ("filter", [node, state]) => Action::Filter(self.node(node)?, either(state, "on", "off")?),
            ("forward", [node, state]) => Action::Forward(self.node(node)?, either(state, "on", "off")?),
            ("backup", [node, state]) => Action::Backup(self.node(node)?, either(state, "on", "off")?),
            ("drain", [node, state]) => Action::Drain(self.node(node)?, either(state, "on", "off")?),
            ("lan", [node, prefix]) => Action::Lan(self.node(node)?, prefix.parse()?),
            ("claim", [node, name]) => Action::Claim(self.node(node)?, host_name(name)?),
            ("release", [node, name]) => Action::Release(self.node(node)?, host_name(name)?),
            ("lookup", [node, name]) => Action::Lookup(self.node(node)?, host_name(name)?),
            _ => match FORMS.iter().find(|(known, _)| *known == verb) {
                Some((_, form)) => bail!("write TIME {verb} {form}, with quotes around a name that holds spaces"),
                None => {
                    let verbs = FORMS.map(|(verb, _)| verb).join(", ");
                    bail!("{} is not an action: after the time, write one of {verbs}", quoted(written))
                }
            },
        })
    }

    fn node(&self, name: &str) -> Result<usize> {
        // Spreadsheets and pandas write 7 as 7.0 in a column that has blanks.
        let node = self.nodes.get(&canonical(name)).or_else(|| self.nodes.get(name.strip_suffix(".0")?));
        node.copied().with_context(|| format!("the topology has no node {}", quoted(name)))
    }

    fn are_linked(&self, a: usize, b: usize) -> bool {
        self.links.contains(&(a, b)) || self.links.contains(&(b, a))
    }
}
