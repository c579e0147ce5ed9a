//! Netlink: its messages, its socket, and the kinds of object that several folders read.

pub mod conntrack;
pub mod fib;
pub mod generic;
pub mod headers;
pub mod message;
pub mod next_hop_objects;
pub mod socket;
