//! A network interface as netlink describes it, with its place among VLANs and bonds.

use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, MiiStatus,
};

use super::frame::TAG_TYPES;

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub is_running: bool,
    pub kind: Kind,
    /// The bond, or other link, that it is a port of.
    pub controller: Option<u32>,
    /// It is a bond's port, which the bond would send on now: up, and neither a standby nor left out by LACP.
    pub is_active_port: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// With the link beneath it, and its tag as a frame carries it.
    Vlan(u32, [u8; 4]),
    /// Other modes copy frames or rewrite their addresses, which is left to the kernel.
    Bond { sends_on_any_active_port: bool },
    #[default]
    Other,
}

impl From<LinkMessage> for Link {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let mut link = Self {
            index: header.index,
            is_running: header.flags.contains(LinkFlags::Running),
            ..Self::default()
        };
        let (mut parent, mut is_parent_elsewhere, mut details) = (None, false, Vec::new());
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = mac.try_into().ok()
                }
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::LinkInfo(given) => details = given,
                _ => {}
            }
        }
        for detail in details {
            match detail {
                LinkInfo::Data(InfoData::Vlan(settings)) => {
                    let vlan = parent.filter(|_| !is_parent_elsewhere).zip(tag_in(&settings));
                    link.kind = vlan.map_or(Kind::Other, |(parent, tag)| Kind::Vlan(parent, tag));
                }
                LinkInfo::Data(InfoData::Bond(settings)) => {
                    use BondMode::{ActiveBackup, BalanceRr, BalanceXor, Ieee8023Ad};
                    let is_plain = |setting: &InfoBond| {
                        matches!(setting, InfoBond::Mode(ActiveBackup | Ieee8023Ad | BalanceXor | BalanceRr))
                    };
                    link.kind = Kind::Bond { sends_on_any_active_port: settings.iter().any(is_plain) };
                }
                LinkInfo::PortData(InfoPortData::BondPort(state)) => {
                    link.is_active_port = link.is_running
                        && state.contains(&InfoBondPort::BondPortState(BondPortState::Active))
                        && state.contains(&InfoBondPort::MiiStatus(MiiStatus::Up));
                }
                _ => {}
            }
        }
        link
    }
}

fn tag_in(settings: &[InfoVlan]) -> Option<[u8; 4]> {
    let (mut id, mut tag_type) = (None, TAG_TYPES[0]);
    for setting in settings {
        match setting {
            InfoVlan::Id(value) => id = Some(*value),
            InfoVlan::Protocol(protocol) => tag_type = (*protocol).into(),
            _ => {}
        }
    }
    id.map(|id| (u32::from(tag_type) << 16 | u32::from(id)).to_be_bytes())
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::VlanProtocol;

    use super::*;

    #[test]
    fn a_vlan_interface_gives_its_parent_and_its_tag() {
        let mut message = LinkMessage::default();
        let settings = vec![InfoVlan::Protocol(VlanProtocol::Ieee8021Ad), InfoVlan::Id(0x123)];
        message.attributes = vec![
            LinkAttribute::Link(4),
            LinkAttribute::LinkInfo(vec![LinkInfo::Data(InfoData::Vlan(settings))]),
        ];
        assert_eq!(Link::from(message.clone()).kind, Kind::Vlan(4, [0x88, 0xa8, 0x01, 0x23]));
        message.attributes.push(LinkAttribute::LinkNetNsId(0));
        assert_eq!(Link::from(message).kind, Kind::Other);
    }
}
