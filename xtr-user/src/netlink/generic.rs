//! Generic netlink, whose families are found by name.

use std::io;

use rtnetlink::packet_core::{DefaultNla, Emitable};

use super::{Netlink, attribute, field};

/// The size of `struct genlmsghdr`: a command, a version and two reserved bytes.
const GENERIC_HEADER_LEN: usize = 4;

impl Netlink {
    /// The number of a family. `None` if this kernel lacks it.
    pub(crate) fn generic_family(&self, name: &str) -> Option<u16> {
        let name = [name.as_bytes(), &[0]].concat();
        let answer = self.generic_request(
            libc::GENL_ID_CTRL as u16,
            libc::CTRL_CMD_GETFAMILY as u8,
            (libc::CTRL_ATTR_FAMILY_NAME as u16, &name),
        );
        let answer = answer.ok()?;
        let id = attribute(&answer, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        field(id, 0).map(u16::from_ne_bytes)
    }

    /// Sends a command with one attribute, and gives the attributes of the answer.
    pub(crate) fn generic_request(
        &self,
        family: u16,
        command: u8,
        (kind, value): (u16, &[u8]),
    ) -> io::Result<Vec<u8>> {
        let argument = DefaultNla::new(kind, value.into());
        let mut request = vec![command, 1, 0, 0];
        request.resize(GENERIC_HEADER_LEN + argument.buffer_len(), 0);
        argument.emit(&mut request[GENERIC_HEADER_LEN..]);
        let mut attributes = Vec::new();
        self.exchange(family, 0, &request, |_, answer| {
            attributes = answer.get(GENERIC_HEADER_LEN..).unwrap_or_default().into();
        })?;
        Ok(attributes)
    }
}
