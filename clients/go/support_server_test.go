package muster

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

const testToken = "a-token-that-only-these-tests-use"

var listeningLine = regexp.MustCompile(`listening on http://(127\.0\.0\.1:\d+)\D`)

// server is a real muster that follows the testnet's PDS.
type server struct {
	folder  string
	address string
	process *exec.Cmd
}

// shared is the one muster that the tests take turns with, since each start takes a while.
var shared server

// needServer gives the shared muster, and starts it if it is not running.
func needServer(t *testing.T) *server {
	t.Helper()

	if shared.process == nil {
		shared.start(t)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("muster's log:\n%s", shared.log())
		}
	})
	return &shared
}

func musterBinary(t *testing.T) string {
	t.Helper()

	path := os.Getenv("MUSTER_TEST_BINARY")
	if path == "" {
		path = "../../target/debug/muster"
	}
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("run `cargo build`, or name a muster binary in MUSTER_TEST_BINARY: %v", err)
	}
	return path
}

// start runs muster on its data folder and a free port, and waits until it is ready.
func (s *server) start(t *testing.T) {
	t.Helper()

	binary := musterBinary(t)
	needTestnet(t)

	if s.folder == "" {
		folder, err := os.MkdirTemp("", "muster-go-test")
		must(t, err)
		s.folder = folder
	}

	log, err := os.Create(filepath.Join(s.folder, "log"))
	must(t, err)
	defer log.Close()

	process := exec.Command(binary, "serve", "--listen=127.0.0.1:0", "--data="+filepath.Join(s.folder, "data"),
		"--api-token="+testToken, "--allow-private-network",
		"--plc="+testnet.PLC, "--handle-resolver="+testnet.PDS, "--pds="+testnet.PDS)
	process.Stdout, process.Stderr = log, log

	// muster must not take any of the developer's own settings.
	process.Env = []string{"MUSTER_SESSION=/nonexistent/session.json"}

	must(t, process.Start())
	s.process = process

	until(t, "muster listens", func() bool {
		match := listeningLine.FindSubmatch(s.log())
		if match != nil {
			s.address = string(match[1])
		}
		return match != nil
	})
	until(t, "muster is ready", s.isReady)
}

func (s *server) isReady() bool {
	response, err := http.Get("http://" + s.address + "/readyz")
	if err != nil {
		return false
	}
	response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func (s *server) log() []byte {
	output, _ := os.ReadFile(filepath.Join(s.folder, "log"))
	return output
}

func (s *server) kill() {
	if s.process == nil {
		return
	}

	s.process.Process.Kill()
	s.process.Wait()
	s.process = nil
}

// client gives a client with no cache and no proxy.
func (s *server) client(t *testing.T) *Client {
	return connect(t, "http://"+s.address, Options{Token: testToken}, defaultTiming)
}
