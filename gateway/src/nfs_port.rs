//! The programs on the port of NFS.

use std::sync::Arc;

use helixfs_net::pipeline::{Job, Listener, Peer};

use crate::nfs4::Compound;
use crate::rpc::{self, Call, MOUNT_PROGRAM, NFS_PROGRAM, NFS_VERSION, Programs, Rejection};
use crate::{Gateway, nfs, nfs4};

struct Port {
    version_3: nfs::Service,
    version_4: nfs4::Service,
}

pub async fn serve(gateway: Gateway, listener: impl Listener) {
    let port = Arc::new(Port {
        version_3: nfs::Service::new(gateway.clone()),
        version_4: nfs4::Service::new(gateway),
    });
    tokio::join!(port.version_4.watch_leases(), rpc::serve(listener, Arc::clone(&port)));
}

impl Programs for Port {
    fn job(self: Arc<Self>, call: Call, peer: Arc<Peer>) -> Job {
        let xid = call.xid;
        let rejection = match (call.program, call.version, call.procedure) {
            (NFS_PROGRAM, NFS_VERSION, _) | (MOUNT_PROGRAM, ..) => {
                let weight = nfs::Service::reply_weight(&call);
                let reply = async move {
                    self.version_3.answer(call, &peer).await.unwrap_or_else(|why| why.reply(xid))
                };
                return Job { weight, reply: Box::pin(reply) };
            }
            (NFS_PROGRAM, nfs4::VERSION, nfs4::NULL) => return rpc::answered(call.accept().finish()),
            (NFS_PROGRAM, nfs4::VERSION, nfs4::COMPOUND) => match Compound::decode(&call) {
                Ok(compound) => {
                    let weight = compound.weight();
                    return Job {
                        weight,
                        reply: Box::pin(async move { compound.run(&self.version_4, &call, &peer).await }),
                    };
                }
                Err(garbage) => garbage.into(),
            },
            (NFS_PROGRAM, nfs4::VERSION, _) => Rejection::Procedure,
            (NFS_PROGRAM, ..) => Rejection::Version(NFS_VERSION, nfs4::VERSION),
            _ => Rejection::Program,
        };
        rpc::answered(rejection.reply(xid))
    }
}
