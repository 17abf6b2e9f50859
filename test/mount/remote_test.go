package mount_test

import (
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// remoteTest is the test under which the others run on remote mounts.
const remoteTest = "TestARemoteMount"

// The tests that are left out count a local mount's requests, or are about the daemon's configuration.
// test/clients has their counterparts.
func TestARemoteMount(t *testing.T) {
	for _, test := range []func(*testing.T){
		TestRealProgramsWorkOnTheMount,
		TestSoakTheMountBehavesLikeALocalFolder,
		TestSoakS3AndMountWritersNeverDeadlock,
		TestADaemonThatIsKilledInAStormDiesAndReturns,
		TestAFileThatIsReplacedOverAndOverAlwaysOpensWhole,
		TestTheMountShowsWhatS3Acknowledged,
		TestS3ShowsWhatTheMountClosed,
		TestTwoMountsShareFilesAndLocks,
		TestTheBucketsRulesBindTheMount,
		TestBytesUnderACustomersKeyAreRefused,
		TestAFullPoolSaysSoAndCanBeEmptied,
		TestWhatWasSyncedOutlastsAKill,
		TestAFileThatIsNeverClosedReachesTheDrivesByItself,
		TestAStopEndsTheWaitForALock,
		TestAStopPublishesOpenFiles,
		TestEveryKeyCanBeReadRenamedAndRemoved,
		TestExtendedAttributesAreMetadataAndTags,
		TestAsOfShowsAVersionedBucketAsItWas,
		TestOpenFilesBehaveAsOnALocalDisk,
		TestSpaceFollowsWhatIsWritten,
		TestDirectoriesBehaveAsOnALocalDisk,
		TestTheLogSaysWhyTheTopOfAMountRefusesAName,
		TestASecurityLabelIsKeptButNoneIsPromised,
		TestACopyOntoItsOwnKeyStaysTheSameKindOfFile,
		TestAWriteThatDeclinesToAppendStaysAtItsOffset,
		TestFilesUnderTheMountPointAreReported,
	} {
		_, name, _ := strings.Cut(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name(), ".Test")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

// appliance is a daemon and its mounts. Under remoteTest each mount is a client, which starts and ends with the daemon.
type appliance struct {
	*harness.Daemon
	t       *testing.T
	clients []*harness.MountClient
	killed  bool
}

// launch starts an appliance with a mount at Mount, and with secondMount if the options have that.
func launch(t *testing.T, options harness.Options) *appliance {
	t.Helper()
	if !strings.HasPrefix(t.Name(), remoteTest+"/") {
		options.Mount = true
		return &appliance{Daemon: harness.Start(t, options), t: t}
	}
	var second bool
	options.Extra, second = strings.CutSuffix(options.Extra, secondMount)
	// A start after a kill waits for one lease. A busy machine must not get a client evicted.
	options.Grid = harness.ClientPort(t) + "mount_lease = '2s'\nmount_grace = '10m'\n"
	a := &appliance{Daemon: harness.Start(t, options), t: t}
	a.addClient(a.Mount, "--allow-other")
	if second {
		a.addClient(a.Dir + "/second")
	}
	return a
}

func (a *appliance) remote() bool { return len(a.clients) > 0 }

func (a *appliance) addClient(path string, flags ...string) {
	a.t.Helper()
	c := harness.NewMountClient(a.t, a.MountToken("main"), flags...)
	c.Mount, a.clients = path, append(a.clients, c)
	c.Start()
}

// Start mounts again. The clients that were killed are revoked, which ends their sessions as the grace would.
func (a *appliance) Start() {
	a.t.Helper()
	a.Daemon.Start()
	if a.killed {
		for _, c := range a.Status().Clients {
			a.Run("client", "revoke", c.Name)
		}
	}
	for _, c := range a.clients {
		if a.killed {
			c.Token = a.MountToken("main")
		}
		c.Start()
	}
	a.killed = false
}

func (a *appliance) Stop() {
	a.t.Helper()
	for _, c := range a.clients {
		c.Stop()
	}
	a.Daemon.Stop()
}

func (a *appliance) Restart() {
	a.t.Helper()
	a.Stop()
	a.Start()
}

func (a *appliance) Kill() {
	a.t.Helper()
	a.Daemon.Kill()
	for _, c := range a.clients {
		c.Kill()
	}
	a.killed = true
}

// Log returns that of the process which serves Mount.
func (a *appliance) Log() string {
	if a.remote() {
		return a.clients[0].Log()
	}
	return a.Daemon.Log()
}
