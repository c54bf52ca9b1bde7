//! State that most of its owners never have, at the cost of one pointer.

use std::ops::Deref;

/// It reads as a blank `T` until it is changed, and only then takes memory.
#[derive(Debug)]
pub struct Sparse<T>(Option<Box<T>>);

pub trait Blank: Default + 'static {
    /// Returns a value that is equal to the default.
    fn blank() -> &'static Self;
}

impl<T> Default for Sparse<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Blank> Sparse<T> {
    pub fn to_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }

    /// For a change that would do nothing to a blank value.
    pub fn existing_mut(&mut self) -> Option<&mut T> {
        self.0.as_deref_mut()
    }

    /// Gives the memory back if nothing in the value is needed any more.
    pub fn clear_if(&mut self, is_needless: impl FnOnce(&T) -> bool) {
        self.0.take_if(|value| is_needless(value));
    }
}

impl<T: Blank> Deref for Sparse<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or_else(|| T::blank())
    }
}
