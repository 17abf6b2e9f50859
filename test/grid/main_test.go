// Package grid tests grids of the real binary, whose nodes are killed, frozen and cut off.
package grid

import (
	"testing"

	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestMain(m *testing.M) { gridtest.Main(m) }
