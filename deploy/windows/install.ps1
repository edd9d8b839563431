# Run as administrator. Its folder holds venv, station.toml and the two tofstream-service files.
param([string]$Bridge = "", [string]$Dll = "", [string]$Operator = "$env:USERDOMAIN\$env:USERNAME")
$ErrorActionPreference = "Stop"
Set-Location $PSScriptRoot
$localService = "*S-1-5-19"

# A venv only points to its Python, and the service's account cannot enter a user's profile or run a Store app.
$python = & .\venv\Scripts\python.exe -c "import sys; print(sys.base_prefix)"
$profiles = Split-Path $env:PUBLIC
foreach ($path in $python, $PSScriptRoot) {
    if ($path -like "$profiles\*" -or $path -like "*\WindowsApps\*") {
        throw "The service cannot reach $path. Install Python for all users, and make the venv again in C:\tofstream."
    }
}
if ($Bridge -like "tofdaq*") {
    if (-not $Dll -or -not (Test-Path $Dll -PathType Leaf)) { throw "Give the full path of the 64-bit TofDaqDll.dll as -Dll." }
    $Bridge += " --dll `"$((Resolve-Path $Dll).Path)`""
}

New-Item -ItemType Directory -Force data, cache, logs | Out-Null
icacls . /grant "${localService}:(OI)(CI)RX" | Out-Null
foreach ($folder in "data", "cache", "logs") { icacls $folder /grant "${localService}:(OI)(CI)M" | Out-Null }
icacls data /grant "${Operator}:(OI)(CI)M" | Out-Null  # for `tofstream note` and `reload`
.\tofstream-service.exe install
.\tofstream-service.exe start

# The bridge runs in the recorder's own logon, since a service may not see its shared memory.
if ($Bridge) {
    $action = New-ScheduledTaskAction -Execute "$PSScriptRoot\venv\Scripts\tofstream.exe" -Argument "bridge $Bridge" -WorkingDirectory $PSScriptRoot
    $trigger = New-ScheduledTaskTrigger -AtLogOn -User $Operator
    # A task that is running is not started again, so this only replaces a bridge that has ended.
    $trigger.Repetition = (New-ScheduledTaskTrigger -Once -At (Get-Date) -RepetitionInterval (New-TimeSpan -Minutes 1)).Repetition
    $settings = New-ScheduledTaskSettingsSet -ExecutionTimeLimit 0 -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries
    Register-ScheduledTask "tofstream bridge" -Action $action -Trigger $trigger -Settings $settings -User $Operator -Force
    Start-ScheduledTask "tofstream bridge"
}
