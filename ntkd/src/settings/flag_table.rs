//! The flags that stand for settings. Derived from a struct, each would cost code of its own.

use Takes::{Lines, List, Nothing, One, Signed};

/// What follows a flag, and what the help calls that.
pub(super) enum Takes {
    Nothing,
    One(&'static str),
    /// One value, which may start with a minus.
    Signed(&'static str),
    /// One item of a list each time.
    List(&'static str),
    /// The same, but an item may hold commas.
    Lines(&'static str),
}

pub(super) struct Flag {
    pub name: &'static str,
    pub takes: Takes,
    pub setting: &'static str,
    pub help: &'static str,
}

macro_rules! flags {
    ($($name:literal $takes:expr => $setting:ident, $help:literal;)*) => {
        &[$(Flag { name: $name, takes: $takes, setting: stringify!($setting), help: $help }),*]
    };
}

/// The simulator has these too.
pub(super) const NETWORK: &[Flag] = flags! {
    "levels" One("SIZES") => levels,
        "The size of each level, top first; the same on all nodes [default: 256,256,256]";
    "ipv4-prefix" One("PREFIX") => ipv4_prefix,
        "The mesh's IPv4 range, or `off` [default: 10.0.0.0/8]";
    "ipv6-prefix" One("PREFIX") => ipv6_prefix,
        "The mesh's IPv6 range, or `off` [default: fd6e:746b::/32]";
    "internal-addresses" Nothing => internal_addresses,
        "Also give each node addresses that survive its g-nodes' moves";
    "key-file" One("FILE") => key_file,
        "Close the mesh to all who lack a key from this file; `ntkd keygen` makes one [default: off]";
    "key-optional" Nothing => key_optional,
        "With --key-file: still route with those who lack the key, while a running mesh is being closed";
    "signed" Nothing => signed,
        "Sign paths, and refuse those that are forged; the same on all nodes";
    "signature-scheme" One("NAME") => signature_scheme,
        "With --signed: ed25519, or bls if it was built in [default: ed25519]";
    "max-paths" One("N") => max_paths,
        "How many paths to keep to each g-node; 1 turns multipath off [default: 4]";
    "bridge-time" One("TIME") => bridge_time,
        "How long to hold a split g-node together before one part gets new addresses, or `off` [default: 7d]";
};

pub(super) const HOST: &[Flag] = flags! {
    "announce" List("PREFIX") => announce,
        "Offer the mesh a network: a prefix, interface:NAME, protocol:NAME or table:NUMBER; repeatable";
    "accept" List("RANGE") => accept,
        "Which announced prefixes to take: a range such as 172.16.0.0/12:16-24, private, default or none; repeatable \
        [default: private,default]";
    "gateway" Nothing => gateway,
        "Share this host's default routes with the mesh";
    "gateway-interface" List("IFACE") => gateway_interfaces,
        "With --gateway: share only the uplink on this interface; repeatable [default: any]";
    "gateway-check" List("ADDRESS") => gateway_check,
        "Use and share an uplink only while one of these hosts answers pings over it; repeatable";
    "firewall" Nothing => firewall,
        "Keep an nftables table that masquerades shared uplinks, and keeps connections with their gateway";
    "lan" List("IFACE") => lan,
        "Give this interface a part of the node's own addresses, for its clients; repeatable";
    "dhcp" Nothing => dhcp,
        "With --lan: give its clients leases, router advertisements and DNS, by dnsmasq";
    "lan-pool" One("PREFIX") => lan_pool,
        "The range from which each LAN without IPv4 draws a /24, or `off` [default: with --dhcp, 172.24.0.0/13]";
    "lan-privacy" One("WHAT") => lan_privacy,
        "What to keep from the mesh: clients' `names`, or with --firewall `all` of the LANs [default: off]";
    "name" List("NAME") => names,
        "Claim a name for this router, or with NAME=ADDRESS[,ADDRESS] for a host on its LAN; repeatable";
    "dns" List("ADDRESS:PORT") => dns,
        "Answer DNS queries for the mesh's names there, as in 127.0.0.1:5354; repeatable [default: off]";
    "domain" One("DOMAIN") => domain,
        "The domain that names are under [default: ntk.internal]";
    "name-time" One("TIME") => name_time,
        "How long this router's names stay its own while it is silent [default: 1d]";
    "report" One("HOW_MUCH") => report,
        "What this router tells others that ask: full, basic or off [default: full]";
    "location" Signed("LATITUDE,LONGITUDE") => location,
        "Where this router stands, in degrees, for its reports";
    "contact" One("TEXT") => contact,
        "How to reach this router's owner, for its reports";
    "service" Lines("TITLE URL") => services,
        "List a service in the mesh's directory, as in 'Wiki http://wiki.ntk.internal/'; repeatable";
    "web" One("ADDRESS:PORT") => web,
        "Serve a page about this router and the mesh there, as in 192.168.7.1:8080 [default: off]";
    "transport" One("NAME") => transport,
        "How the daemons talk: udp or raw [default: udp]";
    "port" One("PORT") => port,
        "The UDP port [default: 28276]";
    "state-dir" One("DIR") => state_dir,
        "Where the address is kept across restarts [default: /var/lib/ntkd]";
    "socket" One("PATH") => socket,
        "The control socket [default: /run/ntkd/ntkd.sock]";
    "log-level" One("LEVEL") => log_level,
        "error, warn, info or debug [default: info]";
    "log-format" One("FORMAT") => log_format,
        "text or json [default: text]";
    "metrics" One("IP:PORT") => metrics,
        "Serve Prometheus metrics there, as in 127.0.0.1:9276 [default: off]";
};
