//! Settings on the command line. They stay text here, so that every source is checked by the same code.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

#[cfg(feature = "lab")]
use super::network::{key_file, key_optional, keyring, protocol};
use super::{
    flag_table::{Flag, HOST, NETWORK, Takes},
    layers::Layers,
};

#[derive(Args, Clone)]
pub struct RunFlags {
    /// Names, or patterns such as 'wg*', with spaces or commas between; those that do not exist yet are waited for
    #[arg(value_name = "IFACE")]
    pub(super) interfaces: Vec<String>,
    /// The configuration file [default: /etc/ntkd/ntkd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    #[command(flatten)]
    pub(super) settings: SettingFlags<true>,
}

#[cfg(feature = "lab")]
pub type NetworkFlags = SettingFlags<false>;

/// The flags that were given, each with its value as the setting writes it.
#[derive(Clone, Default)]
pub struct SettingFlags<const WITH_HOST: bool>(Vec<(&'static Flag, String)>);

impl Flag {
    fn argument(&self) -> Arg {
        let argument = Arg::new(self.name).long(self.name).help(self.help);
        match self.takes {
            Takes::Nothing => argument.action(ArgAction::SetTrue),
            Takes::One(value) => argument.value_name(value),
            Takes::Signed(value) => argument.value_name(value).allow_hyphen_values(true),
            Takes::List(value) | Takes::Lines(value) => argument.value_name(value).action(ArgAction::Append),
        }
    }

    fn value(&self, matches: &ArgMatches) -> Option<String> {
        let between = match self.takes {
            Takes::Nothing => return matches.get_flag(self.name).then(|| "true".into()),
            Takes::Lines(_) => "\n",
            _ => ",",
        };
        Some(Vec::from_iter(matches.get_many(self.name)?.map(String::as_str)).join(between))
    }
}

impl<const WITH_HOST: bool> SettingFlags<WITH_HOST> {
    fn all() -> impl Iterator<Item = &'static Flag> {
        NETWORK.iter().chain(if WITH_HOST { HOST } else { &[] })
    }

    pub fn key_file(&self) -> Option<&str> {
        self.0.iter().find(|(flag, _)| flag.setting == "key_file").map(|(_, file)| file.as_str())
    }

    pub(super) fn add_to(&self, layers: &mut Layers) -> Result<()> {
        self.0.iter().try_for_each(|(flag, it)| layers.add(flag.setting, format!("--{}", flag.name), it.clone().into()))
    }

    /// From the flags alone: a simulation does not depend on how this host is set up.
    #[cfg(feature = "lab")]
    pub fn settings(&self) -> Result<(qspn_identity::Settings, qspn_core::wire::Keyring)> {
        let mut layers = Layers::default();
        self.add_to(&mut layers)?;
        let top = &mut layers.merge()?;
        Ok((protocol(top)?.0, keyring(key_file(top)?.as_ref(), key_optional(top)?)))
    }
}

impl<const WITH_HOST: bool> FromArgMatches for SettingFlags<WITH_HOST> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(Self::all().filter_map(|flag| Some((flag, flag.value(matches)?))).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl<const WITH_HOST: bool> Args for SettingFlags<WITH_HOST> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::all().map(Flag::argument))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}
