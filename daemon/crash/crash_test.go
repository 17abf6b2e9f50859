package crash

import (
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const failureVariable = "BASALT_TEST_FAILURE"

func failures() map[string]func() {
	raise := func(signal syscall.Signal) func() {
		return func() { _ = syscall.Kill(os.Getpid(), signal) }
	}
	return map[string]func(){
		"panic: planted":           func() { panic("planted") },
		"unlock of unlocked mutex": func() { new(sync.Mutex).Unlock() },
		"SIGABRT":                  raise(syscall.SIGABRT),
		"SIGBUS":                   raise(syscall.SIGBUS),
		"SIGQUIT":                  raise(syscall.SIGQUIT),
	}
}

func TestMain(m *testing.M) {
	if fail := failures()[os.Getenv(failureVariable)]; fail != nil && Prepare() == nil {
		go fail()
		time.Sleep(time.Minute)
		return
	}
	m.Run()
}

func TestEveryCrashEndsBySIGABRTWithItsCauseAndNoCoreFile(t *testing.T) {
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for cause := range failures() {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			child := exec.Command("sh", "-c", `ulimit -c "$(ulimit -H -c)" && exec "$0"`, program)
			child.Dir, child.Env = t.TempDir(), append(os.Environ(), failureVariable+"="+cause)
			output, _ := child.CombinedOutput()
			end := child.ProcessState.Sys().(syscall.WaitStatus)
			if end.Signal() != syscall.SIGABRT || end.CoreDump() || !strings.Contains(string(output), cause) {
				t.Errorf("it ended with %v, and printed:\n%.1000s", child.ProcessState, output)
			}
		})
	}
}
