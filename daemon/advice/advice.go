// Package advice turns a status into the next thing for the admin to do.
package advice

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

const (
	// wornPercent is the share of its rated life beyond which a drive should be replaced.
	wornPercent = 95
	// longBacklog is the number of waiting messages at which an endpoint counts as far behind.
	longBacklog = 1000
)

// Next returns the most urgent advice, and whether anything is amiss. "Nothing to do" means
// that nothing is slow, nearly full, unprotected or behind.
func Next(s api.Status) (next string, attention bool) {
	for _, rule := range []func(api.Status) string{
		onGrid(headless), onGrid(nodeAway), onGrid(awaitsNodes), readOnly, lost, stuck, onGrid(departing), down, refusing, failing, slow, onGrid(unfitNode),
		problem, onGrid(nodeAlarm), machine, warning, full, shrunk, quota, parts, onGrid(nodeDisk),
		unspread, otherParity, onGrid(drained), onGrid(fragile), exposed, worn, onGrid(filesDiffer), upkeep,
	} {
		if next := rule(s); next != "" {
			return next, true
		}
	}
	if len(s.Jobs) > 0 {
		return fmt.Sprintf("Nothing to do. The %s runs in the background.", s.Jobs[0].Kind), false
	}
	return "Nothing to do.", false
}

// Health returns the health to report, and the reason for it. A pool that has all its
// drives doesn't pass for healthy while it serves badly.
func Health(s api.Status) (health api.Health, reason string) {
	drive, slow := find(s, func(d api.Drive) bool { return d.Slow != nil })
	switch {
	case s.Health == api.HealthReadOnly || s.Health == api.HealthUnavailable:
	case whyUnspread(s) != "" && !slices.ContainsFunc(s.Drives, func(d api.Drive) bool { return !d.Up && d.State != api.StateVacated }):
		return api.HealthDegraded, whyUnspread(s)
	case s.Grid != nil && !s.Grid.CanLoseNode:
		return api.HealthDegraded, whyFragile(s.Grid)
	case s.Health != api.HealthOK:
	case len(s.Damaged) > 0:
		return api.HealthDegraded, "stored data is damaged or lost"
	case s.Full:
		return api.HealthDegraded, "the pool is full"
	case slow:
		return api.HealthDegraded, drive.Path + " is slow"
	}
	return s.Health, s.Reason
}

func find(s api.Status, matches func(api.Drive) bool) (api.Drive, bool) {
	if i := slices.IndexFunc(s.Drives, matches); i >= 0 {
		return s.Drives[i], true
	}
	return api.Drive{}, false
}

func replace(s api.Status, drive api.Drive) string {
	successor := newDrive(s)
	if s.Grid != nil {
		successor = newDriveBeside(s, drive)
	}
	return fmt.Sprintf("`basalt drive replace %s %s`", drive.ShortID(), successor)
}

func newDrive(s api.Status) string { return cmp.Or(append(slices.Clone(s.Spares), "NEW-DRIVE")...) }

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
	if len(s.Damaged) > 0 {
		check := "stop the daemon and run"
		if s.Grid != nil {
			check = "run"
		}
		return fmt.Sprintf("Stored data is damaged or lost, starting with %s. Restore or delete it; for a record, %s `basalt check`.", s.Damaged[0], check)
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
	} else if _, taken := find(s, func(d api.Drive) bool { return d.Up && d.Path == drive.Path }); ok && taken && s.Grid != nil {
		return fmt.Sprintf("Another drive has joined at %s. If the old one is gone for good, run `basalt drive remove %s`, which rebuilds its data.", drive.Path, drive.ShortID())
	} else if ok && drive.State == api.StateAway {
		return fmt.Sprintf("The node of %s is back, and the drive is about to rejoin. If it doesn't, see that node's log.", drive.Path)
	} else if ok && drive.MayReturn {
		return fmt.Sprintf("%s is %s: %s. It rejoins by itself if that passes; otherwise run %s.", drive.Path, drive.State, drive.Reason, replace(s, drive))
	} else if ok {
		return fmt.Sprintf("%s is %s. Reconnect it, or run %s.", drive.Path, drive.State, replace(s, drive))
	}
	if drive, ok := find(s, func(d api.Drive) bool { return d.State == api.StateOffline }); ok {
		return fmt.Sprintf("%s is out of service. When the work on it is done, run `basalt drive online %s`.", drive.Path, drive.ShortID())
	}
	if drive, ok := find(s, func(d api.Drive) bool { return d.Leaving && !d.Up && d.State != api.StateVacated }); ok {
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

func slow(s api.Status) string {
	drive, ok := find(s, func(d api.Drive) bool { return d.Slow != nil })
	if !ok {
		return ""
	}
	if drive.Leaving {
		return fmt.Sprintf("%s is slow: %v. Wait until its data has moved, and then pull it.", drive.Path, drive.Slow)
	}
	return fmt.Sprintf("%s is slow: %v. Requests avoid it where they can. Check its cable and the kernel's log, or run %s.", drive.Path, drive.Slow, replace(s, drive))
}

func warning(s api.Status) string {
	drive, ok := find(s, func(d api.Drive) bool { return d.Hardware != nil && d.Hardware.Warning != "" })
	if !ok {
		return ""
	}
	return fmt.Sprintf("%s gives a warning: %s. Check its cooling, power and enclosure.", drive.Path, drive.Hardware.Warning)
}

func shrunk(s api.Status) string {
	if len(s.Shortages) == 0 {
		return ""
	}
	short, subject, add := s.Shortages[0], "The pool", "basalt drive add "+newDrive(s)
	if short.Class != config.StandardClass {
		subject, add = fmt.Sprintf("The class %q", short.Class), add+" --class "+short.Class
	}
	if short.DrainedID != "" {
		return fmt.Sprintf("%s shrinks from %d drives to %d, because %s predicted its failure and no spare took its place. Run `%s`, or `basalt drive remove %.8s` to go on without it.",
			subject, short.Expected, short.Drives, short.Path, add, short.DrainedID)
	}
	return fmt.Sprintf("%s has %d drives to count on, and the configuration lists %d. Run `%s`, or take %s out of the configuration and run `basalt reload`.",
		subject, short.Drives, short.Expected, add, short.Path)
}

// exposed is for data that lacks some of its redundancy while every drive is up.
func exposed(s api.Status) string {
	if scrub := s.LastScrub; scrub != nil && scrub.Unrepaired > 0 {
		return "The last scrub could not repair all the damage that it found. Make sure that every drive is up and has room, and run `basalt scrub --wait`."
	}
	switch {
	case s.Health == api.HealthOK:
		return ""
	case len(s.Jobs) > 0:
		return fmt.Sprintf("Some data may lack its full redundancy. Leave the drives in until the %s is done.", s.Jobs[0].Kind)
	}
	return "Some data lacks its full redundancy. Run `basalt scrub --wait`."
}

func worn(s api.Status) string {
	if drive, ok := find(s, func(d api.Drive) bool { return !d.Leaving && d.NewErrors > 0 }); ok {
		return fmt.Sprintf("%s has failed requests or returned wrong bytes. Run `basalt scrub --wait`, and replace the drive if its count of errors keeps rising.", drive.Path)
	}
	if drive, ok := find(s, func(d api.Drive) bool {
		return !d.Leaving && d.Hardware != nil && d.Hardware.WearPercent != nil && *d.Hardware.WearPercent > wornPercent
	}); ok {
		return fmt.Sprintf("%s has used %d%% of its rated life. Run %s.", drive.Path, *drive.Hardware.WearPercent, replace(s, drive))
	}
	return ""
}

func upkeep(s api.Status) string {
	if len(s.UnfitSpares) > 0 {
		spare := s.UnfitSpares[0]
		return fmt.Sprintf("The spare %s won't be used: %s. Put a blank drive in its place, or take it out of pool.spares.", spare.Path, spare.Reason)
	}
	for _, mount := range s.Mounts {
		if mount.HidesFiles {
			return fmt.Sprintf("The mount at %s hides files that are not in the pool. Stop the daemon, move them away, and start it again.", mount.Path)
		}
	}
	if len(s.NeedRestart) > 0 {
		return "Restart the daemon, to apply " + strings.Join(s.NeedRestart, ", ") + "."
	}
	return ""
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

func parts(s api.Status) string {
	if s.Audit != nil && s.Audit.Failing {
		return "The audit log can't be written. Check the file system of audit.dir."
	}
	for _, mount := range s.Mounts {
		if mount.Paused {
			return fmt.Sprintf("%s waits for the head, and so do the programs that use it. If that lasts, read this node's log.", mount.Path)
		}
		if !mount.Mounted {
			return fmt.Sprintf("%s is not mounted: %s. Mend that, and run `basalt reload`.", mount.Path, mount.Error)
		}
	}
	for _, endpoint := range s.Endpoints {
		if endpoint.LastError != "" && endpoint.Backlog > 0 {
			return fmt.Sprintf("Deliveries to %s fail, and are kept. Check the target: %s.", endpoint.URN, endpoint.LastError)
		}
		if endpoint.Backlog >= longBacklog {
			return fmt.Sprintf("Deliveries to %s are %d messages behind. If that doesn't fall, check the target and the network.", endpoint.URN, endpoint.Backlog)
		}
	}
	return ""
}
