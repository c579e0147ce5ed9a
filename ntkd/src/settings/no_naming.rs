//! The settings for names, in a build without them. One that would turn them on is refused.

use anyhow::{Result, ensure};

use super::{NO_NAMES, layers::Section, toml::TomlEntry, values::is_off};

#[derive(Clone, Debug, Default)]
pub struct Naming;

impl Naming {
    pub(super) fn read(top: &mut Section) -> Result<Self> {
        for key in ["names", "dns"] {
            top.get(key, |text| {
                ensure!(text.is_empty() || (key == "dns" && is_off(text)), NO_NAMES);
                Ok(())
            })?;
        }
        // These do nothing by themselves, so one file can serve both kinds of build.
        for key in ["domain", "name_time"] {
            top.get(key, |_| Ok(()))?;
        }
        Ok(Self)
    }

    pub(super) fn router_names(&self) -> Vec<String> {
        Vec::new()
    }

    pub(super) fn own_domain(&self) -> Option<String> {
        None
    }

    pub(super) fn entries(&self) -> Vec<TomlEntry> {
        Vec::new()
    }
}
