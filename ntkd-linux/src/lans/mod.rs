//! The networks that the node's own prefixes give to the interfaces of the setting `lan`.

pub mod lan_addresses;
pub mod lan_numbers;
pub mod lan_subnets;
pub mod store;
