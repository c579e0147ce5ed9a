//! The protocol on virtual time. Every test ends with the oracle's verdict.

mod bridges;
mod conflicts;
mod congestion;
mod gateways;
mod hooking;
mod hosts;
mod late_answers;
mod links;
mod loops;
mod migration;
mod mistakes;
mod names;
mod network;
mod oracle;
mod overload;
mod prefixes;
mod properties;
mod reports;
mod roaming;
mod routing;
mod segments;
mod watching;
mod weights;
