package keyring

// Check returns the error that Use would give if keys don't open the pool. It changes nothing.
func (r *Ring) Check(keys Keys) error {
	state, _, err := r.load(keys)
	if err != nil {
		return err
	}
	return state.missing(state.current, "the pool")
}
