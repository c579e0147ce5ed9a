//! The values that reports are made of, and the messages that carry a report in pages.

use std::fmt;

use qspn_core::tagged;
pub use qspn_core::wire::overlay::Network;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

pub type Bytes = serde_bytes::ByteBuf;

/// Asks for one page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRequest {
    pub topic: u8,
    pub argument: Bytes,
    /// The asker's random name for the report, so that all its pages come from one moment.
    pub report: u64,
    pub offset: u32,
}

tagged! {
    pub enum PageResponse {
        1 => Page(Page),
        2 => Refusal(Refusal),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// Of the whole report.
    pub length: u32,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub reason: u8,
}

/// UTF-8 in a binary string. It is cut to [`Text::LONGEST`] bytes, and a longer one is malformed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(String);

impl Text {
    pub const LONGEST: usize = 1024;
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        let end = (0..=text.len().min(Self::LONGEST)).rfind(|&end| text.is_char_boundary(end));
        Self(text[..end.unwrap_or(0)].into())
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0.as_bytes())
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::from_utf8(Bytes::deserialize(deserializer)?.into_vec()).ok();
        text.filter(|text| text.len() <= Self::LONGEST).map(Self).ok_or_else(|| D::Error::custom("not a short text"))
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::wire::overlay::Payload;

    use super::*;

    #[test]
    fn the_encoding_is_fixed() {
        let request = PageRequest { topic: 2, argument: Bytes::from(*b"a"), report: 7, offset: 1000 };
        assert_eq!(Payload::of(&request).0, [0x94, 2, 0xc4, 1, b'a', 7, 0xcd, 3, 0xe8]);
        let page = PageResponse::Page(Page { length: 1, bytes: Bytes::from([9]) });
        assert_eq!(Payload::of(&page).0, [0x92, 1, 0x92, 1, 0xc4, 1, 9]);
        assert_eq!(Payload::of(&PageResponse::Refusal(Refusal { reason: 1 })).0, [0x92, 2, 0x91, 1]);
        assert_eq!(Payload::of(&Network("10.0.0.0/8".parse().unwrap())).0, [0x92, 0xc4, 4, 10, 0, 0, 0, 8]);
    }

    #[test]
    fn text_is_cut_between_characters_and_must_be_short_utf8() {
        let cut = Text::from(format!("a{}", "é".repeat(600)).as_str());
        assert_eq!((cut.0.len(), Payload::of(&cut).read()), (1023, Some(cut.clone())));
        for bytes in [vec![0xff], vec![b'a'; 1025]] {
            assert_eq!(Payload::of(&Bytes::from(bytes)).read::<Text>(), None);
        }
    }
}
