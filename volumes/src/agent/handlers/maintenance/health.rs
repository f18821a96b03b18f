//! Requests about damage and checks, all for the volume's administrator.

use helixfs_wire::{CheckState, Finding, Health, Result, Rights, Token, op};

use crate::agent::request::{Call, checked};

/// Findings name paths, so they take the right to read too.
fn authorise(call: Call<'_>, token: &Token, rights: Rights) -> Result<()> {
    checked::read_by_token(call, token, |_, scope| scope.require_administrator().and(scope.require(rights)))
}

pub fn get(call: Call<'_>, op: &op::GetHealth) -> Result<Health> {
    authorise(call, &op.token, Rights::READ).and_then(|()| call.core.health())
}

pub fn start_check(call: Call<'_>, op: &op::StartCheck) -> Result<CheckState> {
    authorise(call, &op.token, if op.options.repair { Rights::all() } else { Rights::READ })?;
    call.core.start_check(op.options)
}

pub fn get_check(call: Call<'_>, op: &op::GetCheck) -> Result<Option<(CheckState, Vec<Finding>)>> {
    authorise(call, &op.token, Rights::READ).map(|()| call.core.maintenance.checks().latest(op.from))
}

pub fn stop_check(call: Call<'_>, op: &op::StopCheck) -> Result<()> {
    authorise(call, &op.token, Rights::READ).map(|()| call.core.maintenance.checks().stop())
}
