//! Schedules for small pools that are mostly metadata, and live at the edge of their room.

use std::ffi::OsString;
use std::rc::Rc;

use super::model::Node;
use super::world::{Action, Check, Tally, Violation, World, require};
use crate::fs::{Allocation, InodeId, Kind, NewInode, Owner, ROOT};
use crate::pool::Options;
use crate::simulation::rig::Rig;

/// The model is copied for each change, so it cannot be large.
const MOST_INODES: usize = 2500;
const FILES_PER_DIRECTORY: usize = 40;
/// Records of every size: many to a page, about one page, about one node, and the largest.
const XATTR_BYTES: [usize; 8] = [0, 200, 300, 1400, 3000, 4100, 16_500, 65_536];

impl World {
    pub fn run_at_the_brim(mut self) -> Check<Tally> {
        let capacity_when_new = self.capacity_bytes()?;
        let is_reshaped = self.one_in(4);
        let actions: [(u32, Action); 16] = [
            (5, World::flood_with_names),
            (4, World::flood_with_data),
            (5, World::sprinkle),
            (4, World::thin_out),
            (3, World::crowd_disks),
            (1, World::relieve_disks),
            (25, World::change_contents),
            (4, World::change_names),
            (4, World::sync),
            (3, World::pass_time),
            (1, World::harm),
            (1, World::mend),
            (2, World::plan_crash),
            (1, World::crash),
            (1, World::remount),
            (is_reshaped.into(), World::start_job),
        ];
        self.flood_with_names()?;
        self.take_steps(&actions, 15..=45)?;
        self.finish()?;
        if !is_reshaped {
            self.mend()?;
            let capacity = self.capacity_bytes()?;
            let comes_back = capacity >= capacity_when_new / 100 * 98;
            require!(Conduct, comes_back, "{capacity} of {capacity_when_new} bytes came back");
        }
        Ok(self.tally)
    }

    /// What a copy of the pool takes before it refuses a block.
    fn capacity_bytes(&self) -> Check<u64> {
        let host = self.host.copy();
        let opened = Rig::open(&host, &self.drives(), Options::default());
        let rig = opened.map_err(|error| Violation::Data(format!("cannot mount: {error:?}")))?;
        let new = NewInode::new(Kind::File, 0o600, Owner::default());
        let Ok(file) = rig.fs.create(ROOT, "filler".as_ref(), new) else { return Ok(0) };
        let (how, mut taken) = (Allocation::Reserve { keep_size: true }, 0);
        let offered = rig.pool.status().space.available_bytes;
        for step in [256 << 10, 4096] {
            while rig.fs.allocate(file.inode, taken, step, how).is_ok() {
                taken += step;
            }
        }
        require!(Conduct, taken >= offered, "{offered} bytes were offered, and {taken} taken");
        let shown = rig.pool.status().space.available_bytes;
        require!(Conduct, shown == 0, "a pool that refuses a block shows {shown} bytes free");
        Ok(taken)
    }

    /// Repeats a change until it is refused, with the commits that time would bring.
    fn repeat(&mut self, most: usize, mut change: impl FnMut(&mut World, usize) -> Check) -> Check {
        let (refusals, sync_every) = (self.tally.count("pool full"), self.rng.usize(20..300));
        for index in 0..most {
            change(self, index)?;
            if self.tally.count("pool full") > refusals || self.is_excused() || self.is_sealed() {
                break;
            }
            if index % sync_every == sync_every - 1 {
                self.sync()?;
            }
        }
        Ok(())
    }

    /// None if it was refused.
    fn add_node(
        &mut self,
        parent: InodeId,
        kind: Kind,
        name_bytes: usize,
    ) -> Check<Option<InodeId>> {
        let name = OsString::from(format!("{:0name_bytes$x}", self.rng.u64(..)));
        let made = self.rig.fs.create(parent, &name, NewInode::new(kind, 0o777, Owner::default()));
        let id = made.as_ref().map(|attributes| attributes.inode).ok();
        self.mirror(made, |model, attributes| {
            model.edit(parent).shape.entries.insert(name, attributes.inode);
            model.0.insert(attributes.inode, Rc::new(Node::new(kind, 0o777)));
        })?;
        Ok(id)
    }

    /// Makes up to `most` files, and does `furnish` to each.
    fn flood(
        &mut self,
        most: usize,
        mut furnish: impl FnMut(&mut World, InodeId) -> Check,
    ) -> Check {
        let (mut parent, name_bytes) = (ROOT, [16, 100, 255][self.rng.usize(..3)]);
        self.repeat(most.min(MOST_INODES.saturating_sub(self.model().0.len())), |world, index| {
            if index % FILES_PER_DIRECTORY == 0 {
                parent = world.add_node(ROOT, Kind::Directory, 16)?.unwrap_or(ROOT);
            }
            let file = world.add_node(parent, Kind::File, name_bytes)?;
            file.map_or(Ok(()), |file| furnish(world, file))
        })
    }

    fn flood_with_names(&mut self) -> Check {
        let (most, is_mixed) = ([50, 400, MOST_INODES][self.rng.usize(..3)], self.one_in(3));
        let usual_bytes = XATTR_BYTES[self.rng.usize(..XATTR_BYTES.len())];
        self.note("flood with names", (most, is_mixed, usual_bytes));
        self.flood(most, |world, file| {
            let length = if is_mixed { world.rng.usize(..=usual_bytes) } else { usual_bytes };
            world.set_xattr(file, "user.0".into(), length)
        })
    }

    fn flood_with_data(&mut self) -> Check {
        let length = [1000, 12_288, 40_000, 300_000][self.rng.usize(..4)];
        self.note("flood with data", length);
        self.flood(500, |world, file| world.write(file, 0, length))
    }

    /// Small changes, each to another part of the index.
    fn sprinkle(&mut self) -> Check {
        let (files, stride) = (self.model().of_kind(Kind::File), self.rng.usize(2..40));
        let (name, length) = (format!("user.{}", self.rng.u8(..3)), self.rng.usize(..600));
        self.note("sprinkle", (stride, &name, length));
        self.repeat(files.len() / stride, |world, index| {
            world.set_xattr(files[index * stride], name.clone().into(), length)
        })
    }

    fn thin_out(&mut self) -> Check {
        let (names, stride) = (self.model().names(), [1, 2, 2, 3, 10, 40][self.rng.usize(..6)]);
        self.note("thin out", stride);
        self.repeat(names.len() / stride, |world, index| {
            let (parent, name, id) = names[index * stride].clone();
            world.remove(parent, name, id)
        })
    }

    /// Another program fills some disks. They are sound, so any number of them may be.
    fn crowd_disks(&mut self) -> Check {
        let (drives, left_bytes) = (self.drives(), [0, 0, 20_000, 200_000][self.rng.usize(..4)]);
        let count = self.rng.usize(1..=drives.len());
        for drive in self.rng.choose_multiple(drives, count) {
            self.note("crowd", (drive, left_bytes));
            self.host.with_drive(drive, |drive| {
                let free_bytes = drive.capacity_bytes.saturating_sub(drive.used_bytes());
                drive.foreign_bytes += free_bytes.saturating_sub(left_bytes);
            });
        }
        Ok(())
    }

    fn relieve_disks(&mut self) -> Check {
        self.note("relieve", ());
        for drive in self.drives() {
            self.host.with_drive(drive, |drive| drive.foreign_bytes = 0);
        }
        Ok(())
    }
}
