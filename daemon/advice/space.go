package advice

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// lowHostBytes is the room under which a file system that Basalt writes to counts as nearly full.
const lowHostBytes = 256 << 20

// refusing ranks a pool that takes no more above the troubles that cost no request.
func refusing(s api.Status) string {
	if !s.Full {
		return ""
	}
	return full(s)
}

func full(s api.Status) string {
	if s.FullRatio > api.NearlyFull || s.Full {
		next := fmt.Sprintf("The pool is %d%% full. Delete objects, or run `basalt drive add PATH`.", int(100*s.FullRatio))
		if s.Full {
			next += " Writes are refused until then."
		}
		if s.ReservedBytes > s.UsedBytes {
			next += " Most of it is kept for the metadata, which holds the smallest objects too."
		}
		return next
	}
	for _, class := range s.Classes {
		if class.FullRatio > api.NearlyFull {
			return fmt.Sprintf("The class %q is %d%% full. Delete objects, or run `basalt drive add PATH --class %s`.", class.Name, int(100*class.FullRatio), class.Name)
		}
	}
	if drive, ok := find(s, func(d api.Drive) bool { return d.HostFreeBytes != nil && *d.HostFreeBytes < lowHostBytes }); ok {
		return fmt.Sprintf("Make room on the file system of %s, which has %v left. Writes stop when the image can't grow.", drive.Path, config.Size(*drive.HostFreeBytes))
	}
	if s.StateDirFreeBytes < lowHostBytes {
		return fmt.Sprintf("Make room on the file system of %s. Writes stop when it is full.", s.StateDir)
	}
	return ""
}

func quota(s api.Status) string {
	if len(s.Quotas) == 0 {
		return ""
	}
	q := slices.MaxFunc(s.Quotas, func(a, b api.Quota) int { return cmp.Compare(a.Ratio(), b.Ratio()) })
	if q.Ratio() <= api.NearlyFull {
		return ""
	}
	key := "tenant.quota"
	if q.Bucket != "" {
		key = "tenant.bucket_quotas"
	}
	apply := "reload"
	if s.Grid != nil {
		apply = "config apply"
	}
	return fmt.Sprintf("The %s has used %d%% of its quota of %v, and writes beyond it are refused. Delete objects, old versions or unfinished uploads, or raise %s and run `basalt %s`.",
		q.Subject(), int(100*q.Ratio()), config.Size(q.LimitBytes), key, apply)
}
