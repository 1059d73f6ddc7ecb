//! Holds deliveries against writes: every subscriber must get every write once, in order, and nothing else.

use anyhow::{Result, bail, ensure};

/// Which writes must arrive in the order of their marks.
#[derive(Clone, Copy)]
pub enum Order {
    /// All of them.
    Total,
    /// Those to one object. There are this many objects, and a mark's remainder says which it changes.
    PerObject(u64),
    /// None: each makes its own object, and they come from several clients or take several paths.
    Free,
}

#[derive(Clone, Default)]
struct Marks(Vec<u64>);

impl Marks {
    fn contains(&self, mark: u64) -> bool {
        self.0.get(mark as usize / 64).is_some_and(|word| word >> (mark % 64) & 1 == 1)
    }

    fn insert(&mut self, mark: u64) {
        let at = mark as usize / 64;
        if self.0.len() <= at {
            self.0.resize(at + 1, 0);
        }
        self.0[at] |= 1 << (mark % 64);
    }
}

#[derive(Clone)]
struct Subscriber {
    seen: Marks,
    /// The highest mark of each ordered stream.
    latest: Vec<u64>,
}

pub struct Checker {
    written: Marks,
    next_mark: u64,
    outstanding: u64,
    subscribers: Vec<Subscriber>,
}

impl Checker {
    pub fn new(subscribers: usize, order: Order) -> Self {
        let streams = match order {
            Order::Total => 1,
            Order::PerObject(objects) => objects as usize,
            Order::Free => 0,
        };
        let subscribers = vec![Subscriber { seen: Marks::default(), latest: vec![0; streams] }; subscribers];
        Self { written: Marks::default(), next_mark: 0, outstanding: 0, subscribers }
    }

    /// A mark above all that were written.
    pub fn next_mark(&self) -> u64 {
        self.next_mark
    }

    /// Deliveries that are still due.
    pub fn outstanding(&self) -> u64 {
        self.outstanding
    }

    pub fn expect(&mut self, mark: u64) {
        self.written.insert(mark);
        self.next_mark = self.next_mark.max(mark + 1);
        self.outstanding += self.subscribers.len() as u64;
    }

    pub fn record(&mut self, index: usize, mark: u64) -> Result<()> {
        let Subscriber { seen, latest } = &mut self.subscribers[index];
        ensure!(self.written.contains(mark), "subscriber {index} got write {mark}, which is not for it");
        ensure!(!seen.contains(mark), "subscriber {index} got write {mark} twice");
        if let Some(stream) = (mark as usize).checked_rem(latest.len()) {
            let before = std::mem::replace(&mut latest[stream], mark);
            ensure!(before <= mark, "subscriber {index} got write {mark} after write {before}");
        }
        seen.insert(mark);
        self.outstanding -= 1;
        Ok(())
    }

    /// Fails, naming one, if any delivery is still due.
    pub fn complete(&self) -> Result<()> {
        if self.outstanding == 0 {
            return Ok(());
        }
        let lost = self.subscribers.iter().enumerate().find_map(|(index, subscriber)| {
            let is_lost = |mark: &u64| self.written.contains(*mark) && !subscriber.seen.contains(*mark);
            Some((index, (0..self.next_mark).find(is_lost)?))
        });
        let (index, mark) = lost.expect("an outstanding delivery is missing somewhere");
        bail!("subscriber {index} never got write {mark}; {} lost in all", self.outstanding)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Writes 0 to 3 reach subscriber 0 as they should, and subscriber 1 as `deliveries`.
    fn check(order: Order, deliveries: &[u64]) -> Result<(), String> {
        let mut checker = Checker::new(2, order);
        for mark in 0..4 {
            checker.expect(mark);
            checker.record(0, mark).unwrap();
        }
        let recorded = deliveries.iter().try_for_each(|mark| checker.record(1, *mark));
        recorded.and_then(|()| checker.complete()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_whole_stream_passes() {
        assert_eq!(check(Order::Total, &[0, 1, 2, 3]), Ok(()));
        assert_eq!(check(Order::PerObject(2), &[1, 0, 3, 2]), Ok(()));
        assert_eq!(check(Order::Free, &[3, 2, 1, 0]), Ok(()));
    }

    #[test]
    fn a_loss_fails() {
        assert_eq!(
            check(Order::Total, &[0, 1, 3]),
            Err("subscriber 1 never got write 2; 1 lost in all".into())
        );
    }

    #[test]
    fn a_double_fails_even_when_it_makes_up_for_a_loss() {
        assert_eq!(check(Order::Free, &[0, 1, 1, 3]), Err("subscriber 1 got write 1 twice".into()));
    }

    #[test]
    fn a_reorder_fails() {
        assert_eq!(check(Order::Total, &[1, 0, 2, 3]), Err("subscriber 1 got write 0 after write 1".into()));
        assert_eq!(
            check(Order::PerObject(2), &[0, 3, 2, 1]),
            Err("subscriber 1 got write 1 after write 3".into())
        );
    }

    #[test]
    fn a_delivery_that_should_be_held_back_fails() {
        assert_eq!(
            check(Order::Free, &[0, 900]),
            Err("subscriber 1 got write 900, which is not for it".into())
        );
    }
}
