package journal

// Seal seals the ring now, however little it holds.
func (j *Journal) Seal() error {
	_, err := j.seal()
	return err
}
