//! Names for routers and the hosts behind them: Netsukuku's ANDNA, as a state machine that touches no socket or clock.
//!
//! | term | meaning |
//! | --- | --- |
//! | claim | One router's wish for a name. Of two claims to one name, the older wins. |
//! | owner | The router whose claim holds. |
//! | record | What an owner has signed about its claim: its key, its address and the claim's age. |
//! | holder | One of the three routers that keep a name's record. `qspn-overlay` picks them by the name's hash. |
//!
//! A lookup fetches the record from its holders, and then has the owner confirm it. So a name resolves only while its
//! owner can be reached, and stays taken while it cannot.
//!
//! `qspn-identity`'s system runs the machine. A driver gives it [`NameInput`]s, and gets [`NameNotice`]s.
//!
//! ```
//! use qspn_names::{Claim, Name, NameError, NameInput, NameKey, NameSettings};
//!
//! assert_eq!("my_roof".parse::<Name>(), Err(NameError::Character('_')));
//!
//! let mut settings = NameSettings::default();
//! settings.key = Some(NameKey::new([7; 32]));
//! settings.claims.push(Claim::new("Roof".parse()?, Vec::new()));
//! assert_eq!(settings.claims[0].name.as_str(), "roof");
//! let _for_the_system = NameInput::Configure(settings);
//! # Ok::<(), NameError>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod claim;
mod clients;
mod context;
mod directory;
mod holder;
mod key;
mod limits;
mod lookup;
mod machine;
mod messages;
mod name;
mod owner;
mod record;
mod replica_watch;
mod report;
mod resolver;
mod winners;
mod wire;

#[doc(hidden)]
pub use self::clients::Client;
pub use key::{KeyId, NameKey};
pub use limits::{LOOKUP_RATE, MAX_CLAIMS, MAX_HOSTS, MAX_RECORDS};
pub use machine::Names;
pub use messages::{Claim, NameInput, NameNotice, NameSettings, Query, Resolution};
pub use name::{Name, NameError};
pub use report::{ClaimReport, ClaimState, NamesReport, Owner};
