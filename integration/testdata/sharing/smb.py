"""An SMB client that holds one file open, for what smbclient cannot do.

Usage: smb.py SHARE, with USER and PASSWD in the environment. It answers each line of
standard input with "ok", perhaps with a result, or "error" and why.

    open PATH, exclusive PATH (which shares nothing), close
    write OFFSET TEXT, read OFFSET COUNT, flush, lock OFFSET COUNT, unlock OFFSET COUNT
"""
import os
import struct
import sys

from impacket import smb3structs as smb
from impacket.smbconnection import SMBConnection

connection = SMBConnection("127.0.0.1", "127.0.0.1", preferredDialect=smb.SMB2_DIALECT_21)
connection.login(os.environ["USER"], os.environ["PASSWD"])
tree, server, file = connection.connectTree(sys.argv[1]), connection.getSMBServer(), None


def lock(offset, count, flags):
    # The library's own method does not work with Python 3.
    request, packet = smb.SMB2Lock(), server.SMB_PACKET()
    request["FileID"], request["LockCount"] = file, 1
    request["Locks"] = struct.pack("<QQLL", int(offset), int(count), flags, 0)
    packet["Command"], packet["TreeID"], packet["Data"] = smb.SMB2_LOCK, tree, request
    server.recvSMB(server.sendSMB(packet)).isValidAnswer(0)


def run(command, first="", second=""):
    global file
    if command in ("open", "exclusive"):
        shared = smb.FILE_SHARE_READ | smb.FILE_SHARE_WRITE if command == "open" else 0
        # Like Windows, it takes an oplock if it can get one.
        file = server.create(tree, first, smb.GENERIC_READ | smb.GENERIC_WRITE, shared, smb.FILE_NON_DIRECTORY_FILE,
                             smb.FILE_OPEN_IF, 0, oplockLevel=smb.SMB2_OPLOCK_LEVEL_BATCH)
    elif command == "close":
        server.close(tree, file)
    elif command == "write":
        server.write(tree, file, second.encode(), int(first), len(second))
    elif command == "read":
        return server.read(tree, file, int(first), int(second)).decode()
    elif command == "flush":
        server.flush(tree, file)
    elif command == "lock":
        lock(first, second, smb.SMB2_LOCKFLAG_EXCLUSIVE_LOCK | smb.SMB2_LOCKFLAG_FAIL_IMMEDIATELY)
    elif command == "unlock":
        lock(first, second, smb.SMB2_LOCKFLAG_UNLOCK)
    else:
        sys.exit(2)
    return ""


print("ok", flush=True)
for line in sys.stdin:
    try:
        print("ok", run(*line.rstrip("\n").split(" ", 2)), flush=True)
    except Exception as error:
        print("error", error, flush=True)
