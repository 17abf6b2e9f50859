package record

// String returns the level's name in StorageGRID's dialect.
func (c Consistency) String() string {
	return [...]string{
		DefaultConsistency: "read-after-new-write", ConsistencyReadAfterNewWrite: "read-after-new-write",
		ConsistencyAvailable: "available", ConsistencyStrongSite: "strong-site",
		ConsistencyStrongGlobal: "strong-global", ConsistencyAll: "all",
	}[c]
}

// ParseConsistency returns the level of that name, which is never DefaultConsistency.
func ParseConsistency(name string) (level Consistency, known bool) {
	for level := ConsistencyReadAfterNewWrite; level <= ConsistencyAll; level++ {
		if name == level.String() {
			return level, true
		}
	}
	return DefaultConsistency, false
}
