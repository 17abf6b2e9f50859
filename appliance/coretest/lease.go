package coretest

import (
	"testing"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
)

// Leased is New for a core that has a check of the read lease, as a grid's head does.
func Leased(t testing.TB, lease func() error) *assembly.Parts {
	t.Helper()
	pool := enginetest.Format(t, enginetest.Options{})
	pool.Config.Lease = lease
	return Open(t, pool, assembly.Config{Compression: frame.Fast})
}
