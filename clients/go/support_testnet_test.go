package muster

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"sync"
	"testing"
)

// testnet is the reference PDS and PLC directory, which all tests share. Those tests do not
// run in parallel, because one's writes would drop another's cache.
var testnet struct {
	PDS string `json:"pds"`
	PLC string `json:"plc"`

	once     sync.Once
	err      error
	stop     func()
	accounts int
}

func TestMain(m *testing.M) {
	status := m.Run()

	shared.kill()
	os.RemoveAll(shared.folder)
	if testnet.stop != nil {
		testnet.stop()
	}
	os.Exit(status)
}

func needTestnet(t *testing.T) {
	t.Helper()

	testnet.once.Do(func() { testnet.err = startTestnet() })
	must(t, testnet.err)
}

func startTestnet() error {
	command := exec.Command("../../tests/testnet/testnet")
	command.Stderr = os.Stderr

	// The servers stop when their input closes, so they also do if the tests crash.
	input, err := command.StdinPipe()
	if err != nil {
		return err
	}
	output, err := command.StdoutPipe()
	if err != nil {
		return err
	}
	if err := command.Start(); err != nil {
		return err
	}
	testnet.stop = func() {
		input.Close()
		command.Wait()
	}

	line, err := bufio.NewReader(output).ReadBytes('\n')
	if err != nil {
		return fmt.Errorf("the testnet did not start: %w", err)
	}
	return json.Unmarshal(line, &testnet)
}

type object = map[string]any

type account struct {
	DID   string `json:"did"`
	Token string `json:"accessJwt"`
}

func newAccount(t *testing.T) account {
	t.Helper()
	needTestnet(t)

	testnet.accounts++
	handle := fmt.Sprintf("sailor%d.test", testnet.accounts)
	input := object{"handle": handle, "email": handle + "@example.com", "password": "correct horse"}

	var created account
	account{}.call(t, "server.createAccount", input, &created)
	return created
}

func (a account) call(t *testing.T, method string, input object, output any) {
	t.Helper()

	encoded, err := json.Marshal(input)
	must(t, err)
	request, err := http.NewRequest("POST", testnet.PDS+"/xrpc/com.atproto."+method, bytes.NewReader(encoded))
	must(t, err)
	request.Header.Set("Content-Type", "application/json")
	if a.Token != "" {
		request.Header.Set("Authorization", "Bearer "+a.Token)
	}

	// A fresh connection cannot be one that the PDS is just closing.
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()

	body, err := io.ReadAll(response.Body)
	must(t, err)
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s: %s", method, response.Status, body)
	}
	if output != nil {
		must(t, json.Unmarshal(body, output))
	}
}

// put writes a record, and gives the commit's revision.
func (a account) put(t *testing.T, collection, key string, record object) string {
	t.Helper()

	record["$type"] = collection
	input := object{"repo": a.DID, "collection": collection, "rkey": key, "record": record, "validate": false}

	var written struct{ Commit struct{ Rev string } }
	a.call(t, "repo.putRecord", input, &written)
	return written.Commit.Rev
}

// crew is a private hold whose one member may write.
type crew struct {
	owner, member account
	hold          string

	// push asks whether the member may write.
	push Question
}

func newCrew(t *testing.T) crew {
	t.Helper()

	owner, member := newAccount(t), newAccount(t)
	hold := "at://" + owner.DID + "/io.atcr.hold/team"
	owner.put(t, "io.atcr.hold", "team", object{})
	owner.put(t, "io.atcr.hold.crew", "member", object{"hold": hold, "member": member.DID, "role": "write"})

	return crew{owner: owner, member: member, hold: hold, push: Question{Hold: hold, Subject: member.DID, Action: Write}}
}

// bar bars the member, and gives a question whose answer must reflect that.
func (c crew) bar(t *testing.T) Question {
	t.Helper()

	question := c.push
	question.MinRev = c.owner.put(t, "io.atcr.hold.crew.barred", "member", object{"hold": c.hold, "member": c.member.DID})
	return question
}

func (c crew) makePublic(t *testing.T, client *Client) {
	t.Helper()

	c.owner.put(t, "io.atcr.hold", "team", object{"public": true})
	untilReason(t, client, Question{Hold: c.hold, Subject: Anonymous, Action: Read}, "public")
}
