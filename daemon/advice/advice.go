// Package advice turns a status into the next thing for the admin to do.
package advice

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/daemon/api"
)

const (
	fullShare        = 0.85
	lowStateDirBytes = 256 << 20
)

// Next returns the most urgent advice, and whether anything is amiss.
func Next(s api.Status) (next string, attention bool) {
	for _, rule := range []func(api.Status) string{readOnly, lost, stuck, down, failing, problem, machine, full, parts} {
		if next := rule(s); next != "" {
			return next, true
		}
	}
	if len(s.Jobs) > 0 {
		return fmt.Sprintf("Nothing to do. The %s runs in the background.", s.Jobs[0].Kind), s.Health != api.HealthOK
	}
	if s.Health != api.HealthOK {
		return "Some data lacks its full redundancy. Run `basalt scrub --wait`.", true
	}
	return "Nothing to do.", false
}

func find(s api.Status, matches func(api.Drive) bool) (api.Drive, bool) {
	if i := slices.IndexFunc(s.Drives, matches); i >= 0 {
		return s.Drives[i], true
	}
	return api.Drive{}, false
}

func replace(s api.Status, drive api.Drive) string {
	return fmt.Sprintf("`basalt drive replace %s %s`", drive.ShortID(), cmp.Or(append(slices.Clone(s.Spares), "NEW-DRIVE")...))
}

func readOnly(s api.Status) string {
	if s.Health != api.HealthReadOnly {
		return ""
	}
	if drive, ok := find(s, func(d api.Drive) bool { return !d.Up && d.State != api.StateVacated }); ok {
		return fmt.Sprintf("Reconnect the drives that are down, starting with %s; if they are lost, copy the data out. Writes are refused: %s.",
			drive.Path, s.Reason)
	}
	return fmt.Sprintf("Writes are refused: %s.", s.Reason)
}

func lost(s api.Status) string {
	if scrub := s.LastScrub; scrub != nil && scrub.Lost > 0 {
		return "The last scrub found objects beyond repair. Restore or delete them, and run `basalt scrub --wait`, which names any that are left."
	}
	return ""
}

func stuck(s api.Status) string {
	for _, job := range s.Jobs {
		if job.Error != "" {
			return fmt.Sprintf("The %s is held up: %s. If it lacks room, delete objects or run `basalt drive add PATH`.", job.Kind, job.Error)
		}
	}
	return ""
}

func down(s api.Status) string {
	drive, ok := find(s, func(d api.Drive) bool { return !d.Up && !d.Leaving && d.State != api.StateOffline })
	if ok && drive.State == api.StateVacated {
		return fmt.Sprintf("The data of %s has been rebuilt on the other drives. Run %s, or `basalt drive remove %s`.",
			drive.Path, replace(s, drive), drive.ShortID())
	} else if ok {
		return fmt.Sprintf("%s is %s. Reconnect it, or run %s.", drive.Path, drive.State, replace(s, drive))
	}
	if drive, ok := find(s, func(d api.Drive) bool { return d.State == api.StateOffline }); ok {
		return fmt.Sprintf("%s is out of service. When the work on it is done, run `basalt drive online %s`.", drive.Path, drive.ShortID())
	}
	if drive, ok := find(s, func(d api.Drive) bool { return d.Leaving && !d.Up }); ok {
		return fmt.Sprintf("The data of %s is being rebuilt. Leave the other drives in until that is done.", drive.Path)
	}
	return ""
}

func failing(s api.Status) string {
	drive, ok := find(s, func(d api.Drive) bool { return !d.Leaving && d.Hardware != nil && d.Hardware.Health == "failing" })
	if !ok {
		return ""
	}
	return fmt.Sprintf("%s predicts its failure. Run %s while it still works.", drive.Path, replace(s, drive))
}

func problem(s api.Status) string {
	if scrub := s.LastScrub; scrub != nil && scrub.Problem != "" {
		return "The last scrub left work undone: " + scrub.Problem + ". Mend that, and run `basalt scrub --wait`."
	}
	if len(s.Problems) == 0 {
		return ""
	}
	return "Look into this: " + s.Problems[0] + "."
}

func machine(s api.Status) string {
	if power := s.Machine.Power; power.Alarmed() {
		return fmt.Sprintf("The machine is %s, and background jobs are paused. Restore the power.", power.Detail)
	}
	if heat := s.Machine.Temperature; heat.Alarmed() {
		return fmt.Sprintf("%s, and background jobs are paused. Check the cooling.", heat.Detail)
	}
	return ""
}

func full(s api.Status) string {
	if share := float64(s.UsedBytes) / float64(s.UsedBytes+s.FreeBytes); share > fullShare || s.UsableBytes == 0 {
		return fmt.Sprintf("The pool is %.0f%% full. Delete objects, or run `basalt drive add PATH`.", 100*share)
	}
	if s.StateDirFreeBytes < lowStateDirBytes {
		return fmt.Sprintf("Make room on the file system of %s. Writes stop when it is full.", s.StateDir)
	}
	return ""
}

func parts(s api.Status) string {
	if s.Audit != nil && s.Audit.Failing {
		return "The audit log can't be written. Check the file system of audit.dir."
	}
	for _, mount := range s.Mounts {
		if !mount.Mounted {
			return fmt.Sprintf("%s is not mounted: %s. Mend that, and run `basalt reload`.", mount.Path, mount.Error)
		}
	}
	for _, endpoint := range s.Endpoints {
		if endpoint.LastError != "" && endpoint.Backlog > 0 {
			return fmt.Sprintf("Deliveries to %s fail, and are kept. Check the target: %s.", endpoint.URN, endpoint.LastError)
		}
	}
	return ""
}
