//! Clients that write, read, share and revoke through whichever server answers them.

use std::sync::Arc;
use std::time::Duration;

use helixfs_wire::op::{self, Durability, IfExists, NewObject};
use helixfs_wire::{
    Agent, Caller, Handle, Identity, Name, Operation, Owner, Result, Rights, Settings, Token,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::history::{Access, Event, History, REGISTERS};
use crate::network::{ARBITER, Endpoint};

pub async fn ask<O: Operation>(agent: &Arc<dyn Agent>, request: O) -> Result<O::Output> {
    agent.ask(&Caller::from(Identity::holder(Owner::ROOT)), request).await
}

pub async fn create(agent: &Arc<dyn Agent>, directory: Handle, name: &str) -> Result<Handle> {
    let (name, what, settings) = (Name::new(name)?, NewObject::File(IfExists::Fail), Settings::default());
    let request = op::Create { directory, name, what, settings, open: None, durability: Durability::Stable };
    Ok(ask(agent, request).await?.0.handle)
}

#[derive(Clone, Copy)]
pub struct Files {
    pub owner: Token,
    pub root: Handle,
    pub registers: [Handle; REGISTERS],
    /// It takes large writes that need not be stable.
    pub bulk: Handle,
}

#[derive(Clone)]
pub struct Client {
    pub endpoint: Endpoint,
    pub files: Files,
    pub history: Arc<Mutex<History>>,
}

impl Client {
    /// It stays with a server until a request fails. One that `only_reads` is the last to notice a failover.
    pub async fn run(self, mut random: fastrand::Rng, only_reads: bool) {
        let mut server = 0;
        loop {
            if let Ok(agent) = self.endpoint.open(server, self.files.owner.volume, false).await {
                while self.step((server, &agent), &mut random, only_reads).await.is_ok() {
                    sleep(Duration::from_millis(random.u64(..120))).await;
                }
            }
            server = random.usize(..ARBITER);
            sleep(Duration::from_millis(random.u64(..60))).await;
        }
    }

    async fn step(
        &self,
        at: (usize, &Arc<dyn Agent>),
        random: &mut fastrand::Rng,
        only_reads: bool,
    ) -> Result<()> {
        let (agent, register) = (at.1, random.usize(..REGISTERS));
        match if only_reads { 0 } else { random.u8(..20) } {
            0..7 => self.read(at, register).await,
            7..16 => self.write(at, register).await,
            16..18 => {
                let name = self.next_value().to_string();
                create(agent, self.files.root, &name)
                    .await
                    .map(|_| _ = self.history.lock().created.insert(name))
            }
            _ => {
                let (file, data) = (self.files.bulk, vec![7; random.usize(1..100_000)].into());
                ask(agent, op::Write { file, offset: 0, data, open: None, durability: Durability::Soon })
                    .await
                    .map(drop)
            }
        }
    }

    fn next_value(&self) -> u64 {
        let last = &mut self.history.lock().last_value;
        *last += 1;
        *last
    }

    fn event(&self, (server, agent): (usize, &Arc<dyn Agent>), register: usize, access: Access) -> Event {
        Event {
            register,
            access,
            began: self.endpoint.network.now(),
            ended: None,
            server,
            term: agent.leadership().term,
        }
    }

    pub async fn write(&self, at: (usize, &Arc<dyn Agent>), register: usize) -> Result<()> {
        let (value, file) = (self.next_value(), self.files.registers[register]);
        let index = {
            let events = &mut self.history.lock().events;
            events.push(self.event(at, register, Access::Write(value)));
            events.len() - 1
        };
        let data = value.to_le_bytes().to_vec().into();
        ask(at.1, op::Write { file, offset: 0, data, open: None, durability: Durability::Stable }).await?;
        self.history.lock().events[index].ended = Some(self.endpoint.network.now());
        Ok(())
    }

    pub async fn read(&self, at: (usize, &Arc<dyn Agent>), register: usize) -> Result<()> {
        let (event, file) = (self.event(at, register, Access::Read(0)), self.files.registers[register]);
        let (bytes, _) = ask(at.1, op::Read { file, offset: 0, length: 8, open: None }).await?;
        let access = Access::Read(bytes[..].try_into().map_or(0, u64::from_le_bytes));
        self.history.lock().events.push(Event { access, ended: Some(self.endpoint.network.now()), ..event });
        Ok(())
    }

    pub async fn share_and_revoke(self, mut random: fastrand::Rng) {
        let token = self.files.owner;
        loop {
            let (server, pause) = (random.usize(..ARBITER), Duration::from_millis(random.u64(..600)));
            let round = async {
                let agent = self.endpoint.open(server, token.volume, false).await?;
                let share =
                    ask(&agent, op::Share { token, path: Vec::new(), terms: Rights::READ.into() }).await?;
                self.history.lock().tokens.push((share, false));
                sleep(pause).await;
                ask(&agent, op::Revoke { token, grant: share.grant }).await?;
                self.history.lock().tokens.last_mut().unwrap().1 = true;
                Result::<()>::Ok(())
            };
            let _ = round.await;
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Tries the latest revoked token at one server's own gateway, which serves a mirror too.
    pub async fn try_revoked(self, server: usize) {
        loop {
            let revoked = self.history.lock().tokens.iter().rfind(|(_, is_revoked)| *is_revoked).copied();
            if let Some((token, _)) = revoked
                && let Ok(agent) = self.endpoint.open(server, token.volume, true).await
            {
                self.require_refused(&agent, token).await;
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub async fn require_refused(&self, agent: &Arc<dyn Agent>, token: Token) {
        if ask(agent, op::Attach { token, path: Vec::new() }).await.is_ok() {
            self.history.lock().violations.push(format!("a revoked token works: grant {}", token.grant));
        }
    }
}
