//! Whom the mode bits are checked against, once a grant has had its say.

use helixfs_wire::{Groups, Identity, Owner};

#[derive(Clone, Copy)]
pub struct User<'a> {
    pub owner: Owner,
    pub superuser: bool,
    /// The client has checked this user's own files against their mode bits.
    pub is_checked_by_client: bool,
    /// `None` for a user who has only the primary group.
    groups: Option<&'a Groups>,
    is_squashed: bool,
}

impl<'a> User<'a> {
    pub fn claimed(identity @ &Identity { owner, superuser, .. }: &'a Identity) -> Self {
        let is_checked_by_client = identity.groups == Groups::CheckedByClient;
        Self { owner, superuser, is_checked_by_client, groups: Some(&identity.groups), is_squashed: false }
    }

    /// The user that a grant fixes. The client's checks count only if it made them for the same user.
    pub fn fixed_to(self, owner: Owner) -> Self {
        let is_checked_by_client = self.is_checked_by_client && self.owner.uid == owner.uid;
        Self { owner, superuser: owner.uid == 0, is_checked_by_client, groups: None, is_squashed: false }
    }

    /// Root's user and group become nobody's, and no other privilege is left.
    pub fn squashed(self) -> Self {
        match self.owner {
            Owner { uid: 0, .. } => self.fixed_to(Owner::NOBODY),
            Owner { uid, gid } => {
                let owner = Owner { uid, gid: if gid == 0 { Owner::NOBODY.gid } else { gid } };
                Self { owner, superuser: false, is_squashed: true, ..self }
            }
        }
    }

    /// There is no answer if only the client knows.
    pub fn is_in_group(&self, gid: u32) -> Option<bool> {
        match self.groups {
            _ if self.is_squashed && gid == 0 => Some(false),
            Some(Groups::CheckedByClient) => None,
            Some(Groups::Listed(groups)) => Some(self.owner.gid == gid || groups.contains(&gid)),
            None => Some(self.owner.gid == gid),
        }
    }
}
