"""Plays systemd on a test's bus, as far as logind needs it for a suspend. It suspends nothing.

It prints the name of each unit that it is asked to start, and ends that job with the result that it reads from stdin.
Further arguments are names that it takes as well.
"""
import sys

import dbus
import dbus.service
from dbus.mainloop.glib import DBusGMainLoop
from gi.repository import GLib

MANAGER = 'org.freedesktop.systemd1.Manager'
JOB = dbus.ObjectPath('/org/freedesktop/systemd1/job/1')


class Systemd(dbus.service.FallbackObject):
    unit = ''

    @dbus.service.method('org.freedesktop.DBus.Properties', 'ss', 'v')
    def Get(self, interface, name):
        return 'loaded' if name == 'LoadState' else 'inactive'

    @dbus.service.method(MANAGER)
    def Subscribe(self):
        pass

    @dbus.service.method(MANAGER, 'ss', 'o')
    def StartUnit(self, unit, mode):
        self.unit = unit
        print(unit, flush=True)
        return JOB

    @dbus.service.signal(MANAGER, 'uoss', rel_path_keyword='path')
    def JobRemoved(self, number, job, unit, result, path=None):
        pass

    def end_job(self, *_):
        result = sys.stdin.readline().strip()
        if not result:
            loop.quit()
        self.JobRemoved(1, JOB, self.unit, result, path='/')
        return True


bus = dbus.SystemBus(mainloop=DBusGMainLoop())
systemd = Systemd(bus, '/org/freedesktop/systemd1')
names = [dbus.service.BusName(name, bus) for name in ['org.freedesktop.systemd1', *sys.argv[1:]]]
GLib.io_add_watch(sys.stdin, GLib.IO_IN | GLib.IO_HUP, systemd.end_job)
loop = GLib.MainLoop()
loop.run()
