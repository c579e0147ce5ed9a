//! Who a system is.
