package advice

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
)

func soundGrid() api.Status {
	s := api.Status{Health: api.HealthOK, Parity: 2, StateDirFreeBytes: 1 << 40, Grid: &api.Grid{Node: "n1", Head: "n1", Etcd: api.Etcd{Voters: 3}}}
	for _, name := range []string{"n1", "n2", "n3"} {
		s.Grid.Nodes = append(s.Grid.Nodes, api.Node{Name: name, State: api.NodeOnline, Role: api.RoleStandby, Voter: true, Standby: &api.Standby{Following: true}})
		s.Drives = append(s.Drives, api.Drive{ID: name + "id", Path: name + ":/dev/a", Up: true, State: "online"})
	}
	s.Grid.Nodes[0].Role, s.Grid.Nodes[0].Standby = api.RoleHead, nil
	return s
}

func TestAGridGetsItsHealthAndItsAdvice(t *testing.T) {
	away := func(s *api.Status, i int) {
		s.Grid.Nodes[i].State, s.Drives[i].Up, s.Drives[i].State = api.NodeAway, false, api.StateAway
	}
	noHead := func(s *api.Status) { s.Health, s.Grid.Head = api.HealthUnavailable, "" }
	for name, c := range map[string]struct {
		change func(*api.Status)
		health api.Health
		next   string
	}{
		"sound": {func(*api.Status) {}, api.HealthOK, "Nothing to do."},
		"new": {func(s *api.Status) {
			s.Health, s.Grid.AwaitsNodes, s.Grid.Nodes = api.HealthReadOnly, true, s.Grid.Nodes[:1]
		}, api.HealthReadOnly, "once it has a second node"},
		"two nodes":               {func(s *api.Status) { s.Grid.Nodes = s.Grid.Nodes[:2] }, api.HealthDegraded, "until it has three nodes"},
		"two sites":               {func(s *api.Status) { s.Grid.Nodes[0].Site, s.Grid.Nodes[1].Site = "a", "a" }, api.HealthDegraded, "three sites, or two and a witness"},
		"one site":                {func(s *api.Status) { s.Grid.Nodes[0].Site, s.Grid.Nodes[1].Site, s.Grid.Nodes[2].Site = "a", "a", "a" }, api.HealthDegraded, "its only site"},
		"two nodes and a witness": {func(s *api.Status) { s.Grid.Nodes[2].Role = api.RoleWitness }, api.HealthDegraded, "Add a node with drives beside n1"},
		"a node away":             {func(s *api.Status) { away(s, 1) }, api.HealthDegraded, "Bring back n2"},
		"a node away and rebuilt": {func(s *api.Status) {
			away(s, 1)
			s.Drives[1].State = api.StateVacated
		}, api.HealthDegraded, "Bring back n2"},
		"a node just back": {func(s *api.Status) {
			away(s, 1)
			s.Health, s.Grid.Nodes[1].State = api.HealthDegraded, api.NodeOnline
		}, api.HealthDegraded, "about to rejoin"},
		"a lost drive": {func(s *api.Status) {
			s.Health, s.Drives[2].Up, s.Drives[2].State, s.Spares = api.HealthDegraded, false, "missing", []string{"n1:/dev/s"}
		}, api.HealthDegraded, "`basalt drive replace n3id n3:/NEW-DRIVE`"},
		"an election":    {noHead, api.HealthUnavailable, "should elect one"},
		"a slow head":    {func(s *api.Status) { s.Health = api.HealthUnavailable }, api.HealthUnavailable, "n1 is taking over"},
		"cut off":        {func(s *api.Status) { noHead(s); away(s, 1); away(s, 2) }, api.HealthUnavailable, "can't reach n2, n3, and a head needs 2 of the 3"},
		"no quorum":      {func(s *api.Status) { noHead(s); s.Grid.Etcd.Unreachable = []string{"n2", "n3"} }, api.HealthUnavailable, "etcd lacks a majority"},
		"a silent voter": {func(s *api.Status) { s.Grid.Etcd.Unreachable = []string{"n3"} }, api.HealthDegraded, "etcd doesn't answer on n3"},
		"a silent endpoint": {func(s *api.Status) {
			s.Grid.Etcd = api.Etcd{External: true, Voters: 3, Unreachable: []string{"e:2379"}}
		}, api.HealthOK, "etcd doesn't answer at e:2379"},
		"a wrong clock":    {func(s *api.Status) { s.Grid.Nodes[2].WrongClock = true }, api.HealthDegraded, "Set the clock of n3"},
		"the head's clock": {func(s *api.Status) { s.Grid.Nodes[1].WrongClock, s.Grid.Nodes[2].WrongClock = true, true }, api.HealthDegraded, "NTP on every node"},
		"one key missing":  {func(s *api.Status) { s.Grid.Nodes[2].NoMasterKey = true }, api.HealthOK, "backup to n3"},
		"two keys missing": {func(s *api.Status) { s.Grid.Nodes[1].NoMasterKey, s.Grid.Nodes[2].NoMasterKey = true, true }, api.HealthDegraded, "backup to n2, n3"},
		"no standby": {func(s *api.Status) {
			s.Grid.Nodes[1].Standby.Following, s.Grid.Nodes[2].Standby.Following = false, false
		}, api.HealthDegraded, "without n1, no standby"},
		"a battery": {func(s *api.Status) {
			s.Grid.Nodes[1].Machine = &api.Machine{Power: api.Sensor{Level: "warning", Detail: "on battery"}}
		}, api.HealthOK, "n2 is on battery"},
		"a full disk":    {func(s *api.Status) { s.Grid.Nodes[1].StateDirFreeBytes = new(int64(1)) }, api.HealthOK, "on n2, which needs it"},
		"no audit":       {func(s *api.Status) { s.Grid.Nodes[2].Audit = &api.Audit{Failing: true} }, api.HealthOK, "audit log of n3"},
		"another file":   {func(s *api.Status) { s.Grid.Nodes[1].ConfigDiffers = []string{"ilm"} }, api.HealthOK, "The file of n2 differs"},
		"a mount":        {func(s *api.Status) { s.Mounts = []api.Mount{{Path: "/mnt"}} }, api.HealthOK, "run `basalt reload`"},
		"a paused mount": {func(s *api.Status) { s.Mounts = []api.Mount{{Path: "/mnt", Mounted: true, Paused: true}} }, api.HealthOK, "/mnt waits for the head"},
		"a quota":        {func(s *api.Status) { s.Quotas = []api.Quota{{UsedBytes: 1, LimitBytes: 1}} }, api.HealthOK, "`basalt config apply`"},
	} {
		s := soundGrid()
		c.change(&s)
		// With a witness among three nodes, the pool could take no writes without one of the others.
		s.Grid.CanLoseNode = s.Grid.Nodes[len(s.Grid.Nodes)-1].Role != api.RoleWitness && Succession(s.Grid) == ""
		s.Health, s.Reason = Health(s)
		next, _ := Next(s)
		if s.Health != c.health || !strings.Contains(next, c.next) || strings.Contains(next, "replace") != (name == "a lost drive") {
			t.Errorf("%s: the health is %s, and the advice: %s", name, s.Health, next)
		}
	}
}
