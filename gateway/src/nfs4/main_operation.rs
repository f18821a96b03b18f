//! A COMPOUND is counted once, under the operation that it was sent for.

use std::time::Instant;

use embednfs_proto::{OP_GETATTR, OP_PUTFH, OP_PUTPUBFH, OP_PUTROOTFH, OP_RESTOREFH, OP_SAVEFH, OP_SEQUENCE};
use helixfs_net::meters::Protocol;

use super::request::OP_REMOVEXATTR;

/// In the order of their numbers, from 0.
const NAMES: &str = "illegal - - access close commit create delegpurge delegreturn getattr getfh link lock lockt locku \
    lookup lookupp nverify open openattr open_confirm open_downgrade putfh putpubfh putrootfh read readdir readlink \
    remove rename renew restorefh savefh secinfo setattr setclientid setclientid_confirm verify write \
    release_lockowner backchannel_ctl bind_conn_to_session exchange_id create_session destroy_session free_stateid \
    get_dir_delegation getdeviceinfo getdevicelist layoutcommit layoutget layoutreturn secinfo_no_name sequence set_ssv \
    test_stateid want_delegation destroy_clientid reclaim_complete allocate copy copy_notify deallocate io_advise \
    layouterror layoutstats offload_cancel offload_status read_plus seek write_same clone getxattr setxattr listxattrs \
    removexattr";

/// The first operation of a call that does more than prepare for another.
pub struct MainOperation(u32);

impl MainOperation {
    pub const SEQUENCE: Self = Self(OP_SEQUENCE);

    pub fn note(&mut self, operation: u32) {
        let rank = |operation| match operation {
            OP_SEQUENCE => 0,
            OP_PUTFH | OP_PUTPUBFH | OP_PUTROOTFH | OP_SAVEFH | OP_RESTOREFH => 1,
            OP_GETATTR => 2,
            _ => 3,
        };
        if rank(operation) > rank(self.0) {
            self.0 = operation;
        }
    }

    pub fn count(self, started: Instant, has_failed: bool) {
        let number = if self.0 > OP_REMOVEXATTR { 0 } else { self.0 as usize };
        Protocol::Nfs4.count(number, || name(number).into(), started, has_failed);
    }
}

fn name(number: usize) -> &'static str {
    NAMES.split(' ').nth(number).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use embednfs_proto::{OP_CLOSE, OP_RECLAIM_COMPLETE, OP_WRITE};

    use super::*;

    fn counted_as(operations: &[u32]) -> &'static str {
        let mut main_operation = MainOperation::SEQUENCE;
        operations.iter().for_each(|operation| main_operation.note(*operation));
        name(main_operation.0 as usize)
    }

    #[test]
    fn a_call_goes_by_the_operation_that_it_was_sent_for() {
        assert_eq!(counted_as(&[]), "sequence");
        assert_eq!(counted_as(&[OP_PUTFH, OP_GETATTR]), "getattr");
        assert_eq!(counted_as(&[OP_PUTFH, OP_GETATTR, OP_CLOSE]), "close");
        assert_eq!(counted_as(&[OP_PUTFH, OP_WRITE, OP_GETATTR]), "write");
        assert_eq!(counted_as(&[OP_RECLAIM_COMPLETE]), "reclaim_complete");
        assert_eq!(counted_as(&[OP_REMOVEXATTR]), "removexattr");
    }
}
