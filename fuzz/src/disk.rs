//! What a volume reads from its disk. The decoders get raw bytes, and a well-used volume gets forged records
//! whose checksums hold. It must survive serving them, and a repair must leave it sound.

use std::sync::{Arc, LazyLock};

use helixfs_store::disk::SimulatedDisk;
use helixfs_store::forgery::{self, Forge};
use helixfs_volumes::Volume;
use helixfs_wire::CheckOptions;

use crate::dice::Dice;
use crate::fixture::{Fixture, simulate};
use crate::workload::Workload;

const FORGERIES: usize = 4;
const REPAIR: CheckOptions = CheckOptions { repair: true, rate: None, accepts_loss: true };
/// The fixed part of a key: its table, its version and its id.
const KEY_START: usize = 17;

static ORIGINAL: LazyLock<Arc<SimulatedDisk>> = LazyLock::new(|| {
    let disk = SimulatedDisk::new(1 << 30);
    simulate(async {
        let fixture = Fixture::populated_on(Arc::clone(&disk)).await;
        Workload::of(&fixture).fill_tables().await.unwrap();
        fixture.volume.checkpoint().unwrap();
        disk.after_kill()
    })
});

pub fn run(input: &[u8]) -> usize {
    let (mut dice, mut disk) = (Dice(input), ORIGINAL.after_kill());
    forge(&disk, &mut dice);
    simulate(async {
        let mut is_repaired = false;
        if let Some(fixture) = dice.one_in(2).then(|| Fixture::on(Arc::clone(&disk)).ok()).flatten() {
            Workload::of(&fixture).run().await;
            is_repaired =
                dice.one_in(2) && fixture.volume.check(REPAIR).is_ok() && fixture.volume.sync().is_ok();
            disk = disk.after_kill();
        }
        if !is_repaired {
            Volume::check_closed(disk.clone(), REPAIR).unwrap();
        }
        let fixture = Fixture::on(Arc::clone(&disk)).unwrap();
        assert_eq!(
            fixture.volume.check(CheckOptions::default()).unwrap(),
            [],
            "the repair has left it unsound"
        );
        let workload = Workload::of(&fixture).run().await;
        assert_eq!(workload.faults, [], "a sound volume fails");
        workload.successes + forgery::decode(input)
    })
}

fn forge(disk: &SimulatedDisk, dice: &mut Dice<'_>) {
    let forge = Forge::open(disk).unwrap();
    let records = forge.records().unwrap();
    for _ in 0..=dice.below(FORGERIES) {
        let (original, choice) = (dice.pick(&records), dice.below(8));
        let ((mut key, mut value), at) = (original.clone(), dice.below(original.1.len().max(1)));
        match choice {
            0 => {}
            // The low bytes, so that it names another of the few things that there are.
            1 => key[*dice.pick(&[0, 8, KEY_START - 1])] = dice.byte() % 48,
            2 => dice.mangle(&mut key),
            3 => value.clone_from(&dice.pick(&records).1),
            4 => dice.mangle(&mut value),
            5 => value.iter_mut().skip(at).take(1).for_each(|byte| *byte = dice.byte() % 32),
            _ => {
                // Postcard's numbers end with the first byte that has its high bit clear.
                let length = value[at..].iter().position(|byte| *byte < 0x80).map_or(0, |last| last + 1);
                value.splice(at..at + length, postcard::to_stdvec(&dice.number()).unwrap());
            }
        }
        key.resize(key.len().max(KEY_START), 0);
        let value = (choice > 0).then_some(&value[..]);
        if cfg!(not(fuzzing)) {
            println!("{original:?}\n  became {:?}", (&key, value));
        }
        forge.set(&key, value).unwrap();
    }
}
