//! A live window: the first N objects of a sorted result, kept right from events alone where it can be.
//!
//! Invariant: the window holds every object of the result up to its `boundary`, and some slack beyond N, so
//! that most departures are filled from memory. Only when fewer than N remain does it need the database.

use foldhash::{HashMap, HashMapExt};

use crate::{Event, EventBody, Object, ObjectId, Sort};

pub struct Window {
    sort: Sort,
    size: usize,
    objects: Vec<Object>,
    by_id: HashMap<ObjectId, Object>,
    /// The last place of which the window knows; `None` if it holds the whole result.
    boundary: Option<Object>,
}

impl Window {
    /// An empty window on the first `size` objects. [`Window::fill`] gives it its content.
    pub fn new(sort: Sort, size: usize) -> Self {
        Self { sort, size, objects: Vec::new(), by_id: HashMap::new(), boundary: None }
    }

    /// How many objects to read for [`Window::fill`].
    pub fn capacity(&self) -> usize {
        self.size + (self.size / 2).max(32)
    }

    /// What subscribers hold.
    pub fn visible(&self) -> &[Object] {
        &self.objects[..self.size.min(self.objects.len())]
    }

    /// Whether the result may have objects that belong in the window and that it does not know.
    pub fn needs_refill(&self) -> bool {
        self.boundary.is_some() && self.objects.len() < self.size
    }

    /// Replaces the content with the first [`Window::capacity`] objects of the result, and tells the difference.
    ///
    /// Events that arrived during the read must be applied afterwards.
    pub fn fill(&mut self, objects: Vec<Object>, told: &mut Vec<Event>) {
        let was: HashMap<ObjectId, u64> =
            self.visible().iter().map(|object| (object.id().clone(), object.version())).collect();
        let stays: foldhash::HashSet<&ObjectId> = objects.iter().take(self.size).map(Object::id).collect();
        told.extend(self.visible().iter().filter(|object| !stays.contains(object.id())).map(Event::left));
        let is_news = |object: &&Object| was.get(object.id()) != Some(&object.version());
        told.extend(objects.iter().take(self.size).filter(is_news).map(Event::entered));

        self.boundary = objects.last().filter(|_| objects.len() >= self.capacity()).cloned();
        self.by_id = objects.iter().map(|object| (object.id().clone(), object.clone())).collect();
        self.objects = objects;
    }

    /// Takes an event on the whole result, and tells what it does to the first N.
    pub fn apply(&mut self, event: &Event, told: &mut Vec<Event>) {
        let held = self.by_id.get(&event.id).map(Object::version);
        if held.is_some_and(|held| event.is_stale_for(held)) {
            return;
        }
        let was_visible = self.remove(&event.id).is_some_and(|place| place < self.size);
        let arrived = event.object().and_then(|object| Some((object, self.insert(object)?)));
        match (was_visible, arrived.filter(|(_, place)| *place < self.size)) {
            (false, None) => {}
            (true, Some((object, _))) => {
                let follows = matches!(event.body, EventBody::Updated(..)) && held == Some(event.version - 1);
                told.push(if follows { event.clone() } else { Event::entered(object) });
            }
            (true, None) => {
                told.push(event.object().map_or_else(|| event.clone(), Event::left));
                told.extend(self.objects.get(self.size - 1).map(Event::entered));
            }
            (false, Some((object, _))) => {
                told.extend(self.objects.get(self.size).map(Event::left));
                told.push(if matches!(event.body, EventBody::Created(_)) {
                    event.clone()
                } else {
                    Event::entered(object)
                });
            }
        }
        if self.objects.len() > self.capacity() {
            self.objects.pop().and_then(|last| self.by_id.remove(last.id()));
            self.boundary = self.objects.last().cloned();
        }
    }

    fn remove(&mut self, id: &ObjectId) -> Option<usize> {
        let object = self.by_id.remove(id)?;
        let place = self.place_of(&object);
        self.objects.remove(place);
        Some(place)
    }

    fn insert(&mut self, object: &Object) -> Option<usize> {
        if self.boundary.as_ref().is_some_and(|boundary| self.sort.compare(object, boundary).is_gt()) {
            return None;
        }
        let place = self.place_of(object);
        self.objects.insert(place, object.clone());
        self.by_id.insert(object.id().clone(), object.clone());
        Some(place)
    }

    fn place_of(&self, object: &Object) -> usize {
        self.objects.partition_point(|other| self.sort.compare(other, object).is_lt())
    }
}
