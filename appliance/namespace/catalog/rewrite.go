package catalog

// CheckRewrite is CheckWrite for a new state of the file that is at the place,
// which would also reach the keys of its other links.
func CheckRewrite(actor Actor, b *Bucket, p *Place) error {
	if v := p.Version; v.Links > 0 && (v.Links > 1 || p.In == 0) && Guarded(actor, b) {
		return errLinked()
	}
	return CheckWrite(actor, b, p)
}
