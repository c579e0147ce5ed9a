//! The settings written out again: what `ntkd check` prints, and what a reload compares.

use std::{
    fmt::{self, Display},
    time::Duration,
};

use qspn_hier::Scheme;

use super::{
    Settings, sharing,
    toml::{TomlEntry, quoted},
};
use crate::log::LogFormat;

fn or_off(value: Option<impl Display>) -> String {
    value.map_or(quoted(&"off"), |value| quoted(&value))
}

/// In the largest unit that loses nothing. `None` for zero.
pub(super) fn period(time: Duration) -> Option<String> {
    let units = [("d", 86400), ("h", 3600), ("min", 60)];
    let unit =
        units.into_iter().find(|&(_, seconds)| time.subsec_nanos() == 0 && time.as_secs().is_multiple_of(seconds));
    let (name, seconds) = unit.unwrap_or(("s", 1));
    (!time.is_zero()).then(|| format!("{}{name}", time.as_secs_f64() / seconds as f64))
}

impl Settings {
    fn entries(&self) -> Vec<TomlEntry> {
        let plan = self.protocol.plan;
        let network = |ipv4: bool| plan.networks().find(|network| network.start().is_ipv4() == ipv4);
        let mut entries = self.interfaces.entries();
        entries.extend(sharing::entries(&self.sharing));
        entries.extend(self.naming.entries());
        entries.extend(self.reporting.entries());
        entries.extend([
            ("log_level", quoted(&self.log_level.as_str().to_ascii_lowercase())),
            ("log_format", quoted(if self.log_format == LogFormat::Json { &"json" } else { &"text" })),
            ("key_file", or_off(self.key_file.as_ref().map(|file| file.path.display()))),
            ("key_optional", self.key_optional.to_string()),
            ("levels", quoted(&plan.levels())),
            ("ipv4_prefix", or_off(network(true))),
            ("ipv6_prefix", or_off(network(false))),
            ("internal_addresses", plan.has_internal_addresses().to_string()),
            ("signed", plan.scheme().is_some().to_string()),
            ("signature_scheme", quoted(&plan.scheme().unwrap_or(Scheme::Ed25519))),
            ("max_paths", self.protocol.max_paths.to_string()),
            ("bridge_time", or_off(period(self.protocol.bridge_time))),
            ("metrics", or_off(self.metrics)),
            ("state_dir", quoted(&self.state_dir.display())),
            ("socket", quoted(&self.socket.display())),
            ("route_protocol", self.route_protocol.to_string()),
            ("route_metric", self.route_metric.to_string()),
        ]);
        entries
    }

    /// The keys whose values differ.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let keys_differ = self.key_file.as_ref().map(|it| &it.keys) != other.key_file.as_ref().map(|it| &it.keys);
        let pairs = self.entries().into_iter().zip(other.entries());
        let keys = pairs
            .filter(|(ours, theirs)| ours != theirs || (ours.0 == "key_file" && keys_differ))
            .map(|((key, _), _)| key);
        let tables = (self.interfaces.tables() != other.interfaces.tables()).then_some("interface");
        keys.chain(tables).map(str::to_owned).collect()
    }
}

/// A configuration file that gives these settings.
impl Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let write = |f: &mut fmt::Formatter<'_>, entries: Vec<TomlEntry>| {
            for (key, value) in entries {
                writeln!(f, "{key} = {value}")?;
            }
            Ok(())
        };
        write(f, self.entries())?;
        for table in self.interfaces.tables() {
            f.write_str("\n[[interface]]\n")?;
            write(f, table)?;
        }
        Ok(())
    }
}

#[cfg(all(test, feature = "udp", feature = "names"))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::settings::{
        InterfaceSettings, TABLE_KEYS,
        layers::{Layers, Section},
    };

    const EXAMPLE: &str = include_str!("../../../pkg/ntkd.toml");

    /// The example with each of its settings turned on. Prose has a space after its `#`.
    fn example() -> String {
        let lines = EXAMPLE.lines().filter_map(|line| line.strip_prefix('#')).filter(|line| !line.starts_with(' '));
        Vec::from_iter(lines).join("\n")
    }

    fn section(text: &str) -> Section {
        let mut layers = Layers::default();
        layers.add_text("test", text).unwrap();
        layers.merge().unwrap()
    }

    fn read(text: &str) -> Settings {
        Settings::read(&mut section(text), &[]).unwrap()
    }

    fn keys(text: &str) -> BTreeSet<&str> {
        text.lines().filter_map(|line| Some(line.split_once(" = ")?.0)).collect()
    }

    #[test]
    fn the_example_and_the_listing_have_every_setting() {
        let (mut top, mut table) = (section(&example()), section("name = 'eth0'"));
        let settings = Settings::read(&mut top, &[]).unwrap();
        InterfaceSettings::read(&mut table, settings.interfaces.matching("eth1").unwrap()).unwrap();
        for text in [example(), settings.to_string()] {
            let (above, below) = text.split_once("[[interface]]").unwrap();
            assert_eq!(keys(above), top.known.iter().copied().filter(|&key| key != "interface").collect());
            assert_eq!(keys(below), table.known.iter().copied().collect());
        }
        assert_eq!(table.known, TABLE_KEYS);
        top.finish(&[], "").unwrap();
    }

    #[test]
    fn the_example_shows_the_defaults() {
        assert_eq!(read(&example()).differences(&read(EXAMPLE)), ["interfaces", "interface"]);
    }

    #[test]
    fn the_listing_reads_back() {
        let odd = "state_dir = 'a\"b\\c'\nipv4_prefix = 'off'\ninternal_addresses = true\nmetrics = '[::1]:9'\n";
        for settings in [read(&example()), read(odd)] {
            let again = read(&settings.to_string());
            assert_eq!((again.protocol.plan, &again.state_dir), (settings.protocol.plan, &settings.state_dir));
            assert_eq!(again.to_string(), settings.to_string());
        }
    }
}
