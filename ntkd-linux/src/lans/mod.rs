//! The networks of the interfaces in the setting `lan`: parts of the node's own prefixes, or drawn from a pool.

pub mod lan_addresses;
pub mod lan_numbers;
pub mod lan_subnets;
pub mod pool;
pub mod routing;
pub mod store;
