//! A bounded, sorted map. A `BTreeMap` would cost firmware several kilobytes of code for each use.

use core::cmp::Ordering;

/// A deque moves fewer rows of a large table, at a kilobyte of code for each use.
#[cfg(not(target_os = "none"))]
type Rows<T> = alloc::collections::VecDeque<T>;
#[cfg(target_os = "none")]
type Rows<T> = alloc::vec::Vec<T>;

#[derive(Debug, Clone)]
pub(crate) struct Table<K, V> {
    rows: Rows<Row<K, V>>,
    capacity: usize,
    uses: u64,
}

#[derive(Debug, Clone)]
struct Row<K, V> {
    key: K,
    value: V,
    used: u64,
}

impl<K: Ord + Copy, V> Table<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { rows: Rows::new(), capacity: capacity.max(1), uses: 0 }
    }

    fn find(&self, key: K) -> Result<usize, usize> {
        // Keys mostly come in rising order, so the one asked for is mostly the last, or new.
        let last = self.rows.len().saturating_sub(1);
        match self.rows.get(last).map(|row| row.key.cmp(&key)) {
            Some(Ordering::Equal) => Ok(last),
            Some(Ordering::Less) => Err(last + 1),
            _ => self.rows.binary_search_by(|row| row.key.cmp(&key)),
        }
    }

    pub fn get(&self, key: K) -> Option<&V> {
        Some(&self.rows.get(self.find(key).ok()?)?.value)
    }

    /// Marks the row as used, making it if need be.
    pub fn entry(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        let index = self.find(key).unwrap_or_else(|_| {
            self.make_room();
            let (Ok(index) | Err(index)) = self.find(key);
            self.rows.insert(index, Row { key, value: new(), used: 0 });
            index
        });
        self.uses += 1;
        let row = &mut self.rows[index];
        row.used = self.uses;
        &mut row.value
    }

    /// A large table sheds its stalest rows in a batch, so that the scan is rare.
    fn make_room(&mut self) {
        if self.rows.len() >= self.capacity {
            let oldest = self.rows.iter().map(|row| row.used).min().unwrap_or(0);
            let last_to_go = oldest + self.capacity as u64 / 64;
            self.rows.retain(|row| row.used > last_to_go);
        }
    }

    pub fn remove(&mut self, key: K) {
        if let Ok(index) = self.find(key) {
            self.rows.remove(index);
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(K, &mut V) -> bool) {
        self.rows.retain_mut(|row| keep(row.key, &mut row.value));
    }

    /// The rows up to `reach` places either side of `key`.
    pub fn around(&self, key: K, reach: usize) -> impl Iterator<Item = (K, &V)> {
        let (Ok(index) | Err(index)) = self.find(key);
        let places = index.saturating_sub(reach)..self.rows.len().min(index + reach + 1);
        places.filter_map(|place| self.rows.get(place)).map(|row| (row.key, &row.value))
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.rows.iter().map(|row| &row.value)
    }
}

#[test]
fn a_full_table_drops_the_row_unused_longest() {
    let mut table = Table::new(3);
    for key in [5, 1, 3, 5, 2] {
        table.entry(key, || key * 10);
    }
    assert!(table.around(0, 9).eq([(2, &20), (3, &30), (5, &50)]));
}
