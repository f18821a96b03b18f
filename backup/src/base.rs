//! Chooses the line that a backup joins and what it builds on, and leaves out of that whatever is damaged.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use anyhow::Result;
use helixfs_protocol::client::Client;
use helixfs_wire::limits::DESCENT_POINTS;
use helixfs_wire::{Point, Timestamp, op};

use crate::bucket::Bucket;
use crate::envelope::{DamagedObject, LEAST_BYTES};
use crate::limits;
use crate::lines::Survey;
use crate::manifest::{DAMAGE_SUFFIX, FINISHED, Pack, Part, Position, UNFINISHED, object_name};
use crate::repository::{Repository, VolumeIn};

pub struct Ancestry {
    /// That of the next backup, but for its tag.
    pub position: Position,
    /// When the line's latest backup was taken.
    taken: Option<Timestamp>,
    /// The manifest, finished or not, of the latest state that the volume has been in.
    pub base: Option<String>,
}

impl Ancestry {
    pub fn of(repository: &Repository, survey: &Survey, owner: &Client) -> Result<Self> {
        let (token, mut earlier) = (owner.token(), Vec::new());
        let lines = Vec::from_iter(survey.lines.iter().filter(|line| line.latest().1.id == token.volume));
        for (backup, volume) in lines.iter().flat_map(|line| line.backups()) {
            earlier.push((volume.state(), format!("{FINISHED}/{}", backup.name)));
        }
        // Of two at one point, the one that comes first here has at least as much.
        for entry in repository.entries(UNFINISHED)?.into_iter().rev() {
            let listed = repository.describe_in(UNFINISHED, &entry.name)?;
            let own = listed.iter().flat_map(|it| &it.volumes).filter(|volume| volume.id == token.volume);
            earlier.extend(own.map(|volume| (volume.state(), entry.object())));
        }
        let (mut descent, mut passed) = (0, Vec::<&((Point, Option<u64>), String)>::new());
        for batch in earlier.chunks(DESCENT_POINTS).chain(earlier.is_empty().then_some(&[][..])) {
            let answers;
            let points = batch.iter().map(|(state, _)| *state).collect();
            (descent, answers) =
                repository.bucket.runtime.block_on(owner.ask(op::GetDescent { token, points }))?;
            passed.extend(batch.iter().zip(answers).filter_map(|(backup, has)| has.then_some(backup)));
        }
        let states = HashSet::<_>::from_iter(passed.iter().map(|(state, _)| *state));
        // Of two clones, the first to be backed up goes on with the line. The other has not been where that now ends.
        let is_own = |it: &VolumeIn| it.position.descent == descent && states.contains(&it.state());
        let own = lines
            .iter()
            .map(|line| line.latest())
            .filter(|(_, it)| is_own(it))
            .max_by_key(|(_, it)| it.point.log);
        let position = match own {
            Some((_, latest)) => {
                Position { number: latest.position.number.saturating_add(1), ..latest.position }
            }
            None => {
                let shared =
                    lines.iter().flat_map(|line| line.backups()).map(|(_, it)| it).filter(|it| is_own(it));
                let parent = shared
                    .max_by_key(|it| (it.point.log, it.position.number))
                    .map(|it| (it.position.line, it.position.number));
                let line = u64::from_le_bytes(helixfs_wire::random()?);
                Position { descent, line, number: 0, parent, tag: None }
            }
        };
        let base = passed
            .into_iter()
            .rev()
            .max_by_key(|((point, _), _)| point.log)
            .map(|(_, object)| object.clone());
        Ok(Self { position, taken: own.map(|(backup, _)| backup.taken), base })
    }
}

/// When the volume that has waited longest was last backed up, unless one never was.
pub fn last_taken<'a>(
    repository: &Repository,
    owners: impl Iterator<Item = &'a Client>,
) -> Result<Option<SystemTime>> {
    let survey = Survey::of(repository)?;
    let taken = owners
        .map(|owner| Ok(Ancestry::of(repository, &survey, owner)?.taken))
        .collect::<Result<Vec<_>>>()?;
    Ok(taken.into_iter().min().flatten().and_then(|taken| taken.to_system_time()))
}

/// Takes the objects that are missing or damaged out of a part, so that what they held is sent again. It looks for all
/// sizes and flags in `present`, and reads a few packs: those whose `turn` it is.
pub fn drop_damaged(
    bucket: &Bucket,
    part: &mut Part,
    present: &HashMap<String, u64>,
    turn: u64,
) -> Result<()> {
    let expected = part.sizes.iter().map(Some).chain(std::iter::repeat(None));
    let is_bad = |(name, size): &(String, Option<&u64>)| {
        present.get(name).is_none_or(|found| *found <= LEAST_BYTES || size.is_some_and(|size| size != found))
            || present.contains_key(&format!("{name}{DAMAGE_SUFFIX}"))
    };
    let mut bad =
        HashSet::<String>::from_iter(part.objects().zip(expected).filter(is_bad).map(|(name, _)| name));
    let packs = Vec::from_iter(part.packs().map(|(name, _)| name));
    let first = (turn as usize).wrapping_mul(limits::SAMPLED_PACKS).checked_rem(packs.len()).unwrap_or(0);
    let sample = packs.iter().cycle().skip(first).take(limits::SAMPLED_PACKS.min(packs.len()));
    for (name, transfer) in Vec::from_iter(sample.map(|name| (name, bucket.start_get(name.clone())))) {
        match transfer.wait() {
            Err(error) if error.is::<DamagedObject>() => drop(bad.insert(name.clone())),
            read => drop(read?),
        }
    }
    if let Some(example) = bad.iter().min() {
        tracing::warn!(
            count = bad.len(),
            example,
            "objects of an earlier backup are damaged, so their data is sent again"
        );
    }
    part.sizes.clear();
    let whole =
        part.layers.iter().take_while(|layer| layer.objects().all(|name| !bad.contains(&name))).count();
    part.layers.truncate(whole);
    // A later pack has left out what an earlier one had within its range, and would be taken to have that now.
    let mut dropped = Vec::<Pack>::new();
    for generation in &mut part.generations {
        let is_lost = |pack: &mut Pack| {
            bad.contains(&object_name(&generation.backup, pack.number))
                || dropped.iter().any(|earlier| earlier.first < pack.end && pack.first < earlier.end)
        };
        let lost = Vec::from_iter(generation.packs.extract_if(.., is_lost));
        dropped.extend(lost);
    }
    Ok(())
}
