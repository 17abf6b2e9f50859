package keyring

// DataKey returns the data key of an id, for another node of the grid that is to decrypt a run.
func (r *Ring) DataKey(id uint64) (Key, error) {
	state := r.state.Load()
	if state == nil {
		return Key{}, errNoMaster()
	}
	return state.data[id], state.missing(id, "the object")
}
