//! What nl80211 tells of a radio: what its driver expects to carry to each station, and whether it forwards.

use std::{io, net::IpAddr};

use netlink_packet_core::NLM_F_DUMP;

use crate::netlink::{
    generic::{self, request},
    headers::NeighbourHeader,
    message::{Attributes, NetlinkMessage},
    socket::NetlinkSocket,
};

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_CMD_GET_STATION: u8 = 17;
const NL80211_CMD_GET_MESH_CONFIG: u8 = 28;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_MAC: u16 = 6;
const NL80211_ATTR_STA_INFO: u16 = 21;
const NL80211_ATTR_MESH_CONFIG: u16 = 35;
const NL80211_MESHCONF_FORWARDING: u16 = 19;
/// In dBm, as a signed byte.
const NL80211_STA_INFO_SIGNAL: u16 = 7;
const NL80211_STA_INFO_TX_BITRATE: u16 = 8;
/// In kbit/s.
const NL80211_STA_INFO_EXPECTED_THROUGHPUT: u16 = 27;
/// In 100 kbit/s.
const NL80211_RATE_INFO_BITRATE32: u16 = 5;

#[derive(Debug, PartialEq, Eq)]
pub struct Station {
    pub mac: [u8; 6],
    /// Those that the kernel's neighbour table has for it.
    pub ips: Vec<IpAddr>,
    pub bits_per_second: u64,
    /// Of the last frame that was heard.
    pub signal_dbm: Option<i8>,
}

/// The stations of the interface `index` for which the driver has a figure. It waits for locks that the whole host
/// shares, and on some radios for their firmware.
pub fn stations(index: u32) -> io::Result<Vec<Station>> {
    let (mut socket, family) = generic::open("nl80211")?;
    let dump = || request(family, NLM_F_DUMP, NL80211_CMD_GET_STATION).number(NL80211_ATTR_IFINDEX, index);
    let mut stations = socket.dump_by(&dump, parse_station)?;
    let add = |message: NetlinkMessage| add_ip(&mut stations, index, message);
    NetlinkSocket::open(0)?.dump(libc::RTM_GETNEIGH, &NeighbourHeader::default(), add)?;
    Ok(stations)
}

/// Whether the interface is a radio's.
pub fn knows(index: u32) -> io::Result<bool> {
    let (mut socket, family) = generic::open("nl80211")?;
    let question = request(family, 0, NL80211_CMD_GET_INTERFACE).number(NL80211_ATTR_IFINDEX, index);
    Ok(socket.get(question, |_| Some(()))?.is_some())
}

/// Whether the interface is an 802.11s mesh point that forwards others' frames. It waits as [`stations`] does.
pub fn mesh_forwards(index: u32) -> io::Result<bool> {
    let (mut socket, family) = generic::open("nl80211")?;
    let question = request(family, 0, NL80211_CMD_GET_MESH_CONFIG).number(NL80211_ATTR_IFINDEX, index);
    let forwarding = socket.get(question, |message| {
        generic::attributes(message)?.nested(NL80211_ATTR_MESH_CONFIG)?.byte(NL80211_MESHCONF_FORWARDING)
    })?;
    Ok(forwarding.is_some_and(|flag| flag != 0))
}

fn parse_station(message: NetlinkMessage) -> Option<Station> {
    let attributes = generic::attributes(message)?;
    let info = attributes.nested(NL80211_ATTR_STA_INFO)?;
    Some(Station {
        mac: attributes.get(NL80211_ATTR_MAC)?.try_into().ok()?,
        ips: Vec::new(),
        signal_dbm: info.byte(NL80211_STA_INFO_SIGNAL).map(u8::cast_signed),
        bits_per_second: throughput(info)?,
    })
}

fn throughput(info: Attributes) -> Option<u64> {
    let positive = |number: Option<u32>| number.filter(|&number| number > 0).map(u64::from);
    let expected = positive(info.number(NL80211_STA_INFO_EXPECTED_THROUGHPUT)).map(|kbit| kbit * 1000);
    let rate = info.nested(NL80211_STA_INFO_TX_BITRATE).and_then(|rate| rate.number(NL80211_RATE_INFO_BITRATE32));
    match (expected, positive(rate).map(|rate| rate * 100_000)) {
        // The estimate ignores a limit that `iw set bitrates` has put on the rate.
        (Some(expected), Some(bitrate)) => Some(expected.min(bitrate)),
        // Preambles, acknowledgements and contention take about half of the air time.
        (expected, bitrate) => expected.or(bitrate.map(|bitrate| bitrate / 2)),
    }
}

/// Adds a neighbour entry's address to its station, if it has one.
fn add_ip(stations: &mut [Station], index: u32, entry: NetlinkMessage) -> Option<()> {
    let (_, attributes) = entry.split::<NeighbourHeader>().filter(|(header, _)| header.index == index)?;
    let (ip, mac) = (attributes.ip(libc::NDA_DST)?, attributes.get(libc::NDA_LLADDR)?);
    stations.iter_mut().find(|station| station.mac == mac)?.ips.push(ip);
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::message::NetlinkRequest;

    const MAC: [u8; 6] = [2, 0, 0, 0, 1, 0];

    fn read<T>(message: NetlinkRequest, parse: impl FnOnce(NetlinkMessage) -> T) -> T {
        let mut datagram = Vec::new();
        message.append_to(&mut datagram, 0);
        parse(NetlinkMessage::all_in(&datagram).next().unwrap())
    }

    /// The numbers are those of linux/nl80211.h.
    fn station(expected_kbit: Option<u32>, bitrate: Option<u32>) -> NetlinkRequest {
        request(30, 0, 19).number(3, 7).bytes(6, &MAC).nest(21, |mut info| {
            // The bitrate at which it receives, which says nothing of ours.
            info = info.nest(14, |rate| rate.number(5, 8667)).bytes(7, &[0xbd]);
            if let Some(bitrate) = bitrate {
                info = info.nest(8, |rate| rate.number(5, bitrate));
            }
            expected_kbit.into_iter().fold(info, |info, kbit| info.number(27, kbit))
        })
    }

    #[test]
    fn the_expected_throughput_counts_and_failing_that_half_the_bitrate() {
        let rate = |expected, bitrate| read(station(expected, bitrate), parse_station).map(|it| it.bits_per_second);
        assert_eq!(rate(Some(31_250), Some(540)), Some(31_250_000));
        assert_eq!([rate(None, Some(540)), rate(Some(0), Some(540))], [Some(27_000_000); 2]);
        assert_eq!(rate(Some(48_281), Some(72)), Some(7_200_000));
        assert_eq!([rate(None, None), rate(Some(0), Some(0))], [None; 2]);
        assert_eq!(rate(Some(u32::MAX), None), Some(4_294_967_295_000));
    }

    #[test]
    fn a_message_that_is_cut_short_gives_no_station() {
        read(station(Some(1000), Some(540)), |whole| {
            assert_eq!(parse_station(whole).map(|it| (it.mac, it.signal_dbm)), Some((MAC, Some(-67))));
            for length in 0..whole.payload.len() {
                assert_eq!(parse_station(NetlinkMessage { payload: &whole.payload[..length], ..whole }), None);
            }
        });
    }

    #[test]
    fn a_station_has_the_addresses_of_its_own_entries_on_its_own_interface() {
        let mut stations = [read(station(Some(1000), None), parse_station).unwrap()];
        for (index, ip, mac) in
            [(7, "fe80::1", MAC), (8, "fe80::2", MAC), (7, "fe80::3", [2; 6]), (7, "192.0.2.1", MAC)]
        {
            let entry = NetlinkRequest::new(libc::RTM_NEWNEIGH, 0, &NeighbourHeader { index, ..Default::default() });
            let entry = entry.ip(libc::NDA_DST, ip.parse().unwrap()).bytes(libc::NDA_LLADDR, &mac);
            read(entry, |entry| add_ip(&mut stations, 7, entry));
        }
        assert_eq!(stations[0].ips, ["fe80::1", "192.0.2.1"].map(|ip| ip.parse::<IpAddr>().unwrap()));
    }
}
