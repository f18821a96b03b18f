//! What volumes tell each other in a two-phase commit.

use serde::{Deserialize, Serialize};

use crate::{GrantId, KeyPair, Signature, Timestamp, TransactionId, VolumeId};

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

/// The bytes that a volume signs. No TLS handshake signs a message that starts this way.
fn statement(transaction: TransactionId, word: &str) -> Vec<u8> {
    [b"helixfs transaction ", &transaction.to_bytes()[..], word.as_bytes()].concat()
}

/// An outcome under the first volume's signature, so that anyone can relay it without being trusted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub transaction: TransactionId,
    pub outcome: Outcome,
    pub signature: Signature,
}

impl Decision {
    pub fn sign(key: &KeyPair, transaction: TransactionId, outcome: Outcome) -> Self {
        Self { transaction, outcome, signature: key.sign(&statement(transaction, outcome.word())) }
    }

    pub fn is_genuine(&self) -> bool {
        let statement = statement(self.transaction, self.outcome.word());
        self.signature.signer(&statement) == Some(self.transaction.first)
    }
}

/// A volume's signed statement that it has seen a decision, and will never ask for it again.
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
        statement(transaction, &format!("settled {}", outcome.word()))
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
    /// The volume has prepared, and holds its locks until it hears from the first.
    InDoubt(Participant),
    /// The volume is the first, and has committed. These participants, itself included, may not have settled yet.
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
