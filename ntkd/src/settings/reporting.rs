//! The settings for what a router tells when it is asked.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use qspn_report::{Location, Offer, Text, service::Disclosure};

use super::{
    layers::{Section, one_of},
    toml::{TomlEntry, array, quoted},
    values::{is_off, listener, switch, words},
};

pub const NO_WEB: &str = "this ntkd was built without the page: rebuild it with `--features web`";

/// In bytes. With these limits a report stays within a few pages.
const LONGEST_TEXT: usize = 256;
const MAX_SERVICES: usize = 16;
const DISCLOSURES: [(&str, Disclosure); 3] =
    [("full", Disclosure::Full), ("basic", Disclosure::Basic), ("off", Disclosure::Off)];

/// All of it can change on reload.
#[derive(Clone, Debug)]
pub struct Reporting {
    pub disclosure: Disclosure,
    pub location: Option<Location>,
    pub contact: Option<Text>,
    pub services: Vec<Offer>,
    pub web: Option<SocketAddr>,
}

impl Reporting {
    pub(super) fn read(top: &mut Section) -> Result<Self> {
        let contact = |text: &str| (!text.is_empty()).then(|| short(text)).transpose();
        Ok(Self {
            disclosure: top.get("report", disclosure)?.unwrap_or_default(),
            location: top.get_lines("location", ["latitude", "longitude"], location)?.flatten(),
            contact: top.get("contact", contact)?.flatten(),
            services: top.get_lines("services", ["title", "url"], services)?.unwrap_or_default(),
            web: top.get("web", web)?.flatten(),
        })
    }

    pub(super) fn entries(&self) -> Vec<TomlEntry> {
        let disclosure = DISCLOSURES.iter().find(|it| it.1 == self.disclosure).map_or("", |it| it.0);
        let place = self.location.and_then(Location::degrees);
        vec![
            ("report", quoted(&disclosure)),
            ("location", quoted(&place.map_or("off".into(), |(north, east)| format!("{north}, {east}")))),
            ("contact", quoted(&self.contact.clone().unwrap_or_default())),
            ("services", array(&Vec::from_iter(self.services.iter().map(|it| format!("{} {}", it.title, it.url))))),
            ("web", quoted(&self.web.map_or("off".into(), |address| address.to_string()))),
        ]
    }
}

fn disclosure(text: &str) -> Result<Disclosure> {
    match switch(text) {
        Ok(true) => Ok(Disclosure::Full),
        Ok(false) => Ok(Disclosure::Off),
        Err(_) => one_of(text, &DISCLOSURES),
    }
}

fn web(text: &str) -> Result<Option<SocketAddr>> {
    let address = listener(text)?;
    ensure!(cfg!(feature = "web") || address.is_none(), NO_WEB);
    Ok(address)
}

fn short(text: &str) -> Result<Text> {
    ensure!(text.len() <= LONGEST_TEXT, "a text here has at most {LONGEST_TEXT} bytes");
    ensure!(!text.contains(char::is_control), "{text:?} holds a control character");
    Ok(text.into())
}

fn location(text: &str) -> Result<Option<Location>> {
    if text.is_empty() || is_off(text) {
        return Ok(None);
    }
    let place = match Vec::from_iter(words(text).map(|word| word.parse().ok()))[..] {
        [Some(latitude), Some(longitude)] => Location::new(latitude, longitude),
        _ => None,
    };
    place.map(Some).with_context(|| {
        format!(
            "{text:?} is no place: write the latitude and then the longitude in degrees, as in \"-34.6037, -58.3816\""
        )
    })
}

fn services(text: &str) -> Result<Vec<Offer>> {
    let entries = Vec::from_iter(text.lines().map(str::trim).filter(|entry| !entry.is_empty()));
    ensure!(entries.len() <= MAX_SERVICES, "a router lists at most {MAX_SERVICES}");
    entries.into_iter().map(service).collect()
}

/// The URL is the last word. An `=` before it is taken as a space.
fn service(entry: &str) -> Result<Offer> {
    let last_word = entry.rsplit(char::is_whitespace).next().unwrap_or_default();
    let url = last_word.split_once('=').filter(|(before, _)| !before.contains(':')).map_or(last_word, |it| it.1);
    let title = entry[..entry.len() - url.len()].trim_end_matches(|it: char| it == '=' || it.is_whitespace());
    let is_scheme = |text: &str| {
        text.starts_with(|it: char| it.is_ascii_alphabetic())
            && text.chars().all(|it| it.is_ascii_alphanumeric() || "+-".contains(it))
    };
    let is_url = url.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty());
    ensure!(is_url && !title.is_empty(), "{entry:?} is no title and URL: write \"Wiki http://wiki.ntk.internal/\"");
    let holds_two = title.contains("://") || url.split_once(',').is_some_and(|(_, rest)| rest.contains("://"));
    ensure!(!holds_two, "{entry:?} has two URLs: give each service an entry or a line of its own");
    Ok(Offer { title: short(title)?, url: short(url)? })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::layers::Layers;

    fn listed(text: &str, key: &str) -> Result<String> {
        let mut layers = Layers::default();
        layers.add_text("test", text)?;
        Ok(Reporting::read(&mut layers.merge()?)?.entries().into_iter().find(|it| it.0 == key).unwrap().1)
    }

    #[test]
    fn a_service_may_be_written_in_several_ways() {
        for text in [
            "services = ['Our wiki, new http://w/?a=1,2', 'Phone=sip:7@roof']",
            "services = [{title = 'Our wiki, new', url = 'http://w/?a=1,2'}, 'Phone = sip:7@roof']",
            "[[services]]\nurl = 'http://w/?a=1,2'\ntitle = 'Our wiki, new'\n[[services]]\ntitle = 'Phone'\nurl = 'sip:7@roof'",
            "services = \"Our wiki, new=http://w/?a=1,2\\nPhone sip:7@roof\"",
        ] {
            assert_eq!(listed(text, "services").unwrap(), r#"["Our wiki, new http://w/?a=1,2", "Phone sip:7@roof"]"#);
        }
        for entry in ["'http://w/'", "'Wiki'", "'Wiki w.org:80'", "'A http://a, B http://b'", "'A=http://a,B=http://b'"]
            .into_iter()
            .chain(["{title = 'A'}", "{title = 'A', url = 'http://a', port = 1}", "['A', 'http://a']"])
        {
            assert!(listed(&format!("services = [{entry}]"), "services").is_err(), "{entry}");
        }
    }

    #[test]
    fn a_location_is_two_numbers_on_earth() {
        for value in ["'-34.6037 -58.3816'", "[-34.6037, -58.3816]", "{longitude = -58.3816, latitude = -34.6037}"] {
            assert_eq!(listed(&format!("location = {value}"), "location").unwrap(), "\"-34.6037, -58.3816\"");
        }
        for value in ["'91, 0'", "'0, 181'", "'52,5 13,4'", "52.5", "'nan, 0'", "'52N 13E'"] {
            assert!(listed(&format!("location = {value}"), "location").is_err(), "{value}");
        }
    }
}
