//! What volumes tell each other about a commit that spans them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Fingerprint, GrantId, KeyPair, Signature, Timestamp, VolumeId};

/// Names a commit across volumes. The volume that decides it picks the number, at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    /// The lowest id among its volumes.
    pub first: VolumeId,
    pub number: [u8; 16],
}

impl TransactionId {
    pub fn to_bytes(self) -> [u8; 32] {
        std::array::from_fn(|index| [self.first.0, self.number][index / 16][index % 16])
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (first, number) = bytes.split_first_chunk()?;
        Some(Self { first: VolumeId(*first), number: number.try_into().ok()? })
    }

    /// No TLS handshake signs a message that starts this way.
    fn statement(self, word: &str) -> Vec<u8> {
        [b"helixfs transaction ", &self.to_bytes()[..], word.as_bytes()].concat()
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, VolumeId(self.number))
    }
}

impl FromStr for TransactionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let halves = text.split_once('-').and_then(|(first, number)| {
            Some(Self { first: first.parse().ok()?, number: number.parse::<Fingerprint>().ok()?.0 })
        });
        halves.ok_or("expected a transaction as `helixfs txn list` shows it")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Commit,
    Abort,
}

impl Outcome {
    pub fn word(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Abort => "abort",
        }
    }
}

/// An outcome under the first volume's signature, so that anyone may carry it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub transaction: TransactionId,
    pub outcome: Outcome,
    pub signature: Signature,
}

impl Decision {
    pub fn sign(key: &KeyPair, transaction: TransactionId, outcome: Outcome) -> Self {
        Self { transaction, outcome, signature: key.sign(&transaction.statement(outcome.word())) }
    }

    pub fn is_genuine(&self) -> bool {
        let statement = self.transaction.statement(self.outcome.word());
        self.signature.signer(&statement) == Some(self.transaction.first)
    }
}

/// A volume's word that it has seen a verdict, and will never ask for it again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acknowledgement(Signature);

impl Acknowledgement {
    pub fn sign(key: &KeyPair, decision: &Decision) -> Self {
        Self(key.sign(&Self::statement(decision.transaction, decision.outcome)))
    }

    /// The volume that gave it, if it is for this transaction's commit.
    pub fn giver(&self, transaction: TransactionId) -> Option<VolumeId> {
        self.0.signer(&Self::statement(transaction, Outcome::Commit))
    }

    fn statement(transaction: TransactionId, outcome: Outcome) -> Vec<u8> {
        transaction.statement(&format!("settled {}", outcome.word()))
    }
}

/// Another volume of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Participant {
    pub volume: VolumeId,
    /// Where the client reached it. This is only a hint, as the id proves who answers.
    pub address: Option<String>,
}

/// A transaction that a volume still keeps a record of.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unfinished {
    pub id: TransactionId,
    pub since: Timestamp,
    /// The grant from which it was asked for.
    pub by: GrantId,
    pub stage: Stage,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Stage {
    /// The volume has promised, and holds its locks until it hears from the first.
    InDoubt(Participant),
    /// The volume is the first and has committed. These, of which it is one at first, may not have settled.
    Committed(Vec<Participant>),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_volume_can_give_a_decision_and_only_for_what_it_signed() {
        let [first, other] = [1, 2].map(|seed| KeyPair::from_seed(&[seed; 32]).unwrap());
        let transaction = TransactionId { first: first.id(), number: [3; 16] };
        assert_eq!(transaction.to_string().parse(), Ok(transaction));
        let decision = Decision::sign(&first, transaction, Outcome::Abort);
        assert!(decision.is_genuine());
        assert!(!Decision { outcome: Outcome::Commit, ..decision.clone() }.is_genuine());
        let another = TransactionId { number: [4; 16], ..transaction };
        assert!(!Decision { transaction: another, ..decision.clone() }.is_genuine());
        assert!(!Decision::sign(&other, transaction, Outcome::Abort).is_genuine());
        assert_eq!(Acknowledgement::sign(&other, &decision).giver(transaction), None);
    }
}
