//! A file or an instance that is open at the volume. It is closed when dropped, even in the middle of opening.

use helixfs_net::Binding;
use helixfs_wire::{Error, OpenId, Operation, Result, op};

use super::Client;

pub struct Opening {
    pub client: Client,
    pub id: OpenId,
    is_open: bool,
}

impl Opening {
    /// Sends the request that opens it.
    pub async fn by<O: Operation<Output: Send> + 'static>(
        client: &Client,
        request: impl FnOnce(OpenId) -> O,
    ) -> Result<(Self, O::Output)> {
        let id = Binding::next_open();
        // If this future is dropped, `early` cancels a wait at once, and `late` closes what was opened anyway.
        let [mut early, mut late] = [(); 2].map(|()| Self { client: client.clone(), id, is_open: true });
        let request = request(id);
        let asking = tokio::spawn(async move {
            let output = late.client.ask(request).await.inspect_err(|_| late.is_open = false)?;
            Ok((late, output))
        });
        let opened = asking.await;
        early.is_open = false;
        opened.unwrap_or_else(|_| Err(Error::Unreachable("the runtime is stopping".into())))
    }

    /// Another request has closed it.
    pub fn forget(mut self) {
        self.is_open = false;
    }

    pub async fn close(mut self) -> Result<()> {
        let closed = self.client.ask(op::Close { open: self.id }).await;
        self.is_open = false;
        closed
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_open, tokio::runtime::Handle::try_current()) {
            let (client, open) = (self.client.clone(), self.id);
            runtime.spawn(async move { client.ask(op::Close { open }).await });
        }
    }
}
