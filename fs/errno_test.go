package fs

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

func TestRefusalsAreNeverReportedAsInputOutputErrors(t *testing.T) {
	// These are the appliance's own failures, and the answers that only S3 can get.
	unmapped := map[fault.Code]bool{}
	for _, code := range []fault.Code{
		fault.Internal, fault.Unavailable, fault.Damaged,
		fault.NoLifecycle, fault.NoCompliance, fault.RestoreUnderWay, fault.DeleteMarker, fault.Precondition, fault.Conflict,
		fault.InvalidRange, fault.InvalidOffset, fault.BadDigest,
		fault.NoSuchUpload, fault.InvalidPart, fault.InvalidPartOrder, fault.InvalidPartNumber, fault.PartTooSmall,
	} {
		unmapped[code] = true
	}
	for code := range fault.Count {
		if got := errno(fmt.Errorf("wrapped: %w", fault.New(code, "why"))); (got == syscall.EIO) != unmapped[code] {
			t.Errorf("%v becomes %v", code, got)
		}
	}
}
