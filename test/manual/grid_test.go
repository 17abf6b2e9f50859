package manual

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// site has the machines of the grid's page. They share the test's network, in which each has its address,
// and each has a folder that stands for its root. The test does the work of systemd and of ssh.
type site struct {
	*newcomer
	services map[string]func() // how to stop what runs on a machine
}

func newSite(t *testing.T) *site {
	s := &site{newNewcomer(t), map[string]func(){}}
	s.run(`for host in 1 2 3 10; do ip address add 10.0.0.$host/32 dev lo; done; mkdir -p balancer/etc/haproxy`)
	for _, node := range []string{"n1", "n2", "n3"} {
		s.runOn(node, "mkdir -p /dev/disk/by-id; truncate -s 256M /dev/disk/by-id/nvme-YOUR-MODEL-{1,2}")
	}
	return s
}

// script returns commands as they are run on a machine.
func (s *site) script(machine, commands string) string {
	var moves []string
	for _, folder := range []string{"/etc/", "/var/", "/dev/disk/"} {
		moves = append(moves, "n2:"+folder, "n2:"+s.folder+"/n2"+folder, folder, s.folder+"/"+machine+folder)
	}
	return fmt.Sprintf(`PATH=%[1]s/bin:$PATH NODE=%[2]s ADDRESS=10.0.0.%[3]s; declare -x BASALT_CONFIG=%[1]s/%[2]s/etc/basalt/basalt.toml
ssh() { BASALT_CONFIG=%[1]s/n${1##*.}/etc/basalt/basalt.toml "${@:2}"; }
`, s.folder, machine, strings.TrimPrefix(machine, "n")) + strings.NewReplacer(moves...).Replace(commands)
}

func (s *site) runOn(machine, commands string) string {
	s.t.Helper()
	return s.run(s.script(machine, commands))
}

// follow runs a block on a machine, and returns its output.
func (s *site) follow(machine, block string) (printed string) {
	s.t.Helper()
	for {
		commands, rest, found := strings.Cut(block, "\nsystemctl ")
		printed += s.runOn(machine, commands+"\n")
		if !found {
			return printed
		}
		action, rest, _ := strings.Cut(rest, "\n")
		switch block = rest; action {
		case "enable --now basalt", "start basalt":
			_, s.services[machine] = s.start(s.script(machine, "exec basalt serve"), "msg=serving", "msg=stopped")
		case "stop basalt":
			s.services[machine]()
		case "restart haproxy":
			s.start(s.script(machine, "exec haproxy -W -db -f /etc/haproxy/haproxy.cfg"), "Loading success", "")
		default:
			s.t.Fatalf("the test can't stand in for `systemctl %s`", action)
		}
	}
}

func TestTheGridsPageWorksAsWritten(t *testing.T) {
	t.Parallel()
	machines := map[string][]string{
		"each node": {"n1", "n2", "n3"}, "n1": {"n1"}, "n2": {"n2"}, "n3": {"n3"}, "n2 and n3": {"n2", "n3"},
		"the load balancer": {"balancer"}, "a client": {"client"},
	}
	s := newSite(t)
	awaitHealth := func() { s.awaitOutput(s.script("n3", "basalt status --json"), `"health": "ok"`) }
	for _, step := range readSteps(t, repository+"/docs/grid.md") {
		heading, _, _ := strings.Cut(step.commands, ":\n")
		where := machines[strings.TrimPrefix(heading, "# On ")]
		if where == nil {
			t.Fatalf("this block doesn't say where it is run:\n%s", step.commands)
		}
		// A reader waits for a whole grid before the steps that disturb it.
		for _, command := range []string{"basalt status", "config apply", "drive replace", "systemctl stop"} {
			if strings.Contains(step.commands, command) {
				awaitHealth()
			}
		}
		if strings.Contains(step.commands, "drive replace") {
			s.runOn("n2", "truncate -s 256M /dev/disk/by-id/nvme-YOUR-MODEL-3")
		}
		for _, machine := range where {
			printed := s.follow(machine, step.commands)
			if line := step.missing(printed); line != "" {
				t.Fatalf("%s\ndidn't print %q, but:\n%s", step.commands, line, printed)
			}
		}
		if strings.Contains(step.commands, "drive replace") { // the old drive is pulled
			harness.Must(t, os.Remove(s.folder+"/n2/dev/disk/by-id/nvme-YOUR-MODEL-1"))
		}
	}
	awaitHealth()
	harness.Contains(t, s.runOn("n2", "basalt check; aws --endpoint-url http://10.0.0.2:9000 s3 cp s3://demo/hello.txt -"), "Hello, grid")
}
