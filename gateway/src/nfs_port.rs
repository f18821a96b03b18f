//! The programs on the port of NFS.

use std::sync::Arc;

use helixfs_net::pipeline::{Job, Listener, Peer};

use crate::backend::Backend;
use crate::nfs4::Compound;
use crate::rpc::{self, Call, MOUNT_PROGRAM, NFS_PROGRAM, NFS3_VERSION, NFS4_VERSION, Programs, Rejection};
use crate::{nfs3, nfs4};

struct Port {
    version_3: nfs3::Service,
    version_4: nfs4::Service,
}

pub async fn serve(backend: Backend, listener: impl Listener) {
    let (version_3, version_4) = (nfs3::Service::new(backend.clone()), nfs4::Service::new(backend));
    let port = Arc::new(Port { version_3, version_4 });
    tokio::join!(port.version_4.clients.watch_leases(), rpc::serve(listener, Arc::clone(&port)));
}

impl Programs for Port {
    fn job(self: Arc<Self>, call: Call, peer: Arc<Peer>) -> Job {
        let xid = call.xid;
        let rejection = match (call.program, call.version, call.procedure) {
            (NFS_PROGRAM, NFS3_VERSION, _) | (MOUNT_PROGRAM, ..) => {
                let weight = nfs3::Service::reply_weight(&call);
                let reply = async move {
                    self.version_3.answer(call, &peer).await.unwrap_or_else(|why| why.reply(xid))
                };
                return Job { weight, reply: Box::pin(reply) };
            }
            (NFS_PROGRAM, NFS4_VERSION, nfs4::NULL) => return Job::answered(call.accept().finish()),
            (NFS_PROGRAM, NFS4_VERSION, nfs4::COMPOUND) => match Compound::decode(&call) {
                Ok(compound) => {
                    let weight = compound.weight();
                    let reply = async move { compound.run(&self.version_4, &call, &peer).await };
                    return Job { weight, reply: Box::pin(reply) };
                }
                Err(garbage) => garbage.into(),
            },
            (NFS_PROGRAM, NFS4_VERSION, _) => Rejection::Procedure,
            (NFS_PROGRAM, ..) => Rejection::Version(NFS3_VERSION, NFS4_VERSION),
            _ => Rejection::Program,
        };
        Job::answered(rejection.reply(xid))
    }
}
